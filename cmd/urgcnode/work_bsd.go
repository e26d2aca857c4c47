//go:build unix && !linux

package main

import "syscall"

// dieWithParent does nothing: only Linux is asked for that.
func dieWithParent(*syscall.SysProcAttr) {}
