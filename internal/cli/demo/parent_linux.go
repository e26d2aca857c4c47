package demo

import (
	"cmp"
	"os/exec"
	"syscall"
)

// dieWithParent keeps a demo that is itself killed from leaving members behind.
func dieWithParent(cmd *exec.Cmd) {
	cmd.SysProcAttr = cmp.Or(cmd.SysProcAttr, &syscall.SysProcAttr{})
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
}
