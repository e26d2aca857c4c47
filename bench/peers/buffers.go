//go:build linux

package main

import "sync"

const maxFreeBuffers = 1024

// buffers recycles the memory of packs, as urgc does that of its chunks. The
// last one in is the first out, because it may still be in the CPU's cache.
type buffers struct {
	size int

	mu   sync.Mutex
	free [][]byte
}

func newBuffers(size int) *buffers { return &buffers{size: size} }

// small says that n bytes would waste most of a buffer.
func (b *buffers) small(n int) bool { return n < b.size/8 }

// get returns n bytes, which may hold anything.
func (b *buffers) get(n int) []byte {
	if b.small(n) || n > b.size {
		return make([]byte, n)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.free) == 0 {
		return make([]byte, n, b.size)
	}
	buffer := b.free[len(b.free)-1]
	b.free = b.free[:len(b.free)-1]
	return buffer[:n]
}

func (b *buffers) put(buffer []byte) {
	if cap(buffer) != b.size {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.free) < maxFreeBuffers {
		b.free = append(b.free, buffer)
	}
}
