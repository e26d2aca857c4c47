//go:build !linux

package lab

import (
	"fmt"
	"os/exec"
	"runtime"
	"time"
)

// namespace lets the package's users compile everywhere. New fails before any
// method can be reached.
type namespace struct{}

func (*LAN) build() error {
	return fmt.Errorf("%w: they need Linux, and this is %s", ErrUnavailable, runtime.GOOS)
}

func (*namespace) close()                          {}
func (*namespace) start(*exec.Cmd) error           { return ErrUnavailable }
func (*namespace) enter(func() error) <-chan error { return nil }
func (*namespace) setMTU(string, int) error        { return ErrUnavailable }
func (*namespace) setOffloads(string, bool) error  { return ErrUnavailable }
func (*namespace) filter(faults) error             { return ErrUnavailable }
func (*namespace) drops() (Drops, error)           { return Drops{}, ErrUnavailable }

func (*namespace) limit(string, int, time.Duration) error { return ErrUnavailable }
func (*LAN) route() error                                 { return ErrUnavailable }
func (*LAN) relay(_, _ time.Duration) error               { return ErrUnavailable }
