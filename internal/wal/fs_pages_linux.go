package wal

import "golang.org/x/sys/unix"

const hugePage = 2 << 20

// hugeBuffer returns zeros that lie in huge pages, if the kernel gives them. Many do so only
// for memory that asks. A direct write pins its memory and describes it to the disk page by
// page, which for small pages costs more than to copy it.
func hugeBuffer(size int) []byte {
	if size < hugePage {
		return make([]byte, size)
	}
	b := make([]byte, size+hugePage)
	b = b[-address(b)%hugePage:][:size]
	// If the heap has used this memory before, its small pages must go. Both are only advice.
	if unix.Madvise(b, unix.MADV_HUGEPAGE) == nil {
		_ = unix.Madvise(b, unix.MADV_DONTNEED)
	}
	return b
}
