//go:build unix

package main

import (
	"context"
	"os/exec"
	"runtime"
	"syscall"
)

// runApart runs a command in a process group of its own. An interrupt at the terminal
// then lets it finish, and the end of its context stops its children too.
func runApart(ctx context.Context, c *exec.Cmd) error {
	c.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	c.Cancel = func() error { return syscall.Kill(-c.Process.Pid, syscall.SIGTERM) }
	// The kernel takes the thread that starts it for its parent.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	dieWithParent(c.SysProcAttr)
	err := c.Run()
	if ctx.Err() != nil && c.Process != nil {
		_ = syscall.Kill(-c.Process.Pid, syscall.SIGKILL) // nothing may be left
	}
	return err
}
