package main

import "syscall"

// dieWithParent keeps a command from going on, perhaps with half of its input, beside the
// one that takes its job over.
func dieWithParent(attr *syscall.SysProcAttr) { attr.Pdeathsig = syscall.SIGKILL }
