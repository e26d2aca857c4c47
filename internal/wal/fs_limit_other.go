//go:build !unix

package wal

// FileLimit is ample: this system has no limit that a member could reach.
func FileLimit() int { return ampleFiles }

func outOfFiles(error) bool { return false }
