//go:build unix

package lease

import (
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// guardName is the name under which this program runs as a guard, and does nothing else.
const guardName = "lock-guard"

func init() { //nolint:gochecknoinits // A guard must not get as far as main.
	if len(os.Args) == 1 && os.Args[0] == guardName {
		signal.Ignore()
		keepGuard(os.Stdin, os.Stdout)
		os.Exit(0)
	}
}

// guard is a second process, which kills the command if this one dies, or is stopped past
// the deadline. Neither could be seen to from inside.
type guard struct {
	process *exec.Cmd
	orders  *os.File
	order   order
}

// order is what a guard is told. KillAt is on the system's clock, which both can read.
type order struct {
	Group  int64
	KillAt time.Duration
}

func systemClock() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every system has that one
	return time.Duration(now.Nano())
}

func startGuard() (_ *guard, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("cannot start the process that guards the command: %w", err)
		}
	}()
	// The file may have been upgraded or removed during the wait for the lock.
	path := "/proc/self/exe"
	if runtime.GOOS != "linux" {
		if path, err = os.Executable(); err != nil {
			return nil, err
		}
	}
	theirs, ours, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	// In a group of its own, it is spared what is sent to ours or to the command's.
	g := &guard{orders: ours, process: &exec.Cmd{Path: path, Args: []string{guardName}, Stdin: theirs, SysProcAttr: &syscall.SysProcAttr{Setpgid: true}}}
	ready, err := g.process.StdoutPipe()
	if err == nil {
		err = g.process.Start()
	}
	if err == nil {
		_, err = io.ReadFull(ready, make([]byte, 1))
	}
	if err != nil {
		g.dismiss()
		return nil, err
	}
	return g, nil
}

func (g *guard) watch(group int) {
	g.order.Group = int64(group)
	g.tell()
}

// killBy reads the system's clock first, so that a pause in between errs on the early side.
func (g *guard) killBy(t time.Time) {
	now := systemClock()
	g.order.KillAt = now + time.Until(t)
	g.tell()
}

// tell does not wait for a guard that somebody has stopped or killed. We do its work anyway.
func (g *guard) tell() {
	message, _ := binary.Append(nil, binary.BigEndian, g.order) // its size is fixed
	if pipe, err := g.orders.SyscallConn(); err == nil && g.order.Group != 0 {
		_ = pipe.Control(func(fd uintptr) { _, _ = unix.Write(int(fd), message) }) //nolint:gosec // Descriptors are C ints.
	}
}

func (g *guard) dismiss() {
	if p := g.process; p.Process != nil {
		_ = p.Process.Kill() // it may be gone
		_ = p.Wait()         // and says that it was killed
	}
	_ = g.orders.Close() // nobody reads it
}

func keepGuard(in io.Reader, ready io.Writer) {
	orders := make(chan order)
	go func() {
		defer close(orders)
		for o := (order{}); binary.Read(in, binary.BigEndian, &o) == nil; {
			orders <- o
		}
	}()
	_, _ = ready.Write([]byte{0}) // if that fails, the orders end too
	latest, open := <-orders
	for open {
		select {
		case o, more := <-orders:
			if open = more; more {
				latest = o
			}
		case <-time.After(latest.KillAt - systemClock()):
			open = false
		}
	}
	if latest.Group > 1 {
		_ = unix.Kill(-int(latest.Group), unix.SIGKILL) // it may have ended
	}
}
