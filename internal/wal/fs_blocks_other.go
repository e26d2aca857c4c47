//go:build !linux

package wal

func inBlocks(file File, _ int64, _ bool) (File, error) { return file, nil }
