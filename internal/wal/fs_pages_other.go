//go:build !linux

package wal

func hugeBuffer(size int) []byte { return make([]byte, size) }
