//go:build !unix

package main

import (
	"context"
	"os/exec"
)

// runApart just runs the command: this system has no process groups.
func runApart(_ context.Context, c *exec.Cmd) error { return c.Run() }
