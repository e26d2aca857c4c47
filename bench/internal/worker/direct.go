//go:build linux

package worker

import (
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// DirectBuffer returns memory for OpenDirect's files. It is in huge pages if the kernel gives
// them, as urgc's is, since a direct write pays for each page. It is never freed.
func DirectBuffer(size int) ([]byte, error) {
	const hugePage = 2 << 20
	b, err := unix.Mmap(-1, 0, size+2*hugePage, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	_ = unix.Madvise(b, unix.MADV_HUGEPAGE) // it is only advice
	return b[-uintptr(unsafe.Pointer(&b[0]))%hugePage:][:size], nil
}

// OpenDirect creates a file whose writes skip the page cache, if its file system allows that.
func OpenDirect(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY|unix.O_DIRECT, 0o600)
	if errors.Is(err, unix.EINVAL) {
		return os.OpenFile(path, os.O_CREATE|os.O_WRONLY, 0o600)
	}
	return file, err
}
