//go:build !linux && !darwin && !freebsd && !windows

package uic

func freeSpace(string) (free int64, known bool) { return 0, false }

func isFull(error) bool { return false }
