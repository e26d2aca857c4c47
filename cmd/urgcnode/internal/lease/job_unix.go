//go:build unix

package lease

import (
	"errors"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"go.uber.org/atomic"
	"golang.org/x/sys/unix"
)

// job is a command in a process group of its own, so that all of it can be ended.
type job struct {
	log   *slog.Logger
	guard *guard
	group int

	stoppedBy atomic.Int32 // a signal, until tend has dealt with it
	terminal  *os.File     // once the command has asked for it
	warned    bool
}

func newJob(o Options) (*job, error) {
	g, err := startGuard()
	signal.Notify(o.Signals, unix.SIGQUIT, unix.SIGUSR1, unix.SIGUSR2, unix.SIGTSTP, unix.SIGWINCH)
	return &job{log: o.Log, guard: g}, err
}

func (j *job) start(command *exec.Cmd) (<-chan exit, error) {
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := command.Start(); err != nil {
		return nil, err
	}
	j.group = command.Process.Pid
	j.guard.watch(j.group)
	exited := make(chan exit, 1)
	go func() {
		exited <- j.wait()
		_ = command.Process.Release() // it has been waited for
	}()
	return exited, nil
}

// wait also sees the command stop, which exec.Cmd.Wait does not.
func (j *job) wait() exit {
	for {
		var status syscall.WaitStatus
		switch _, err := syscall.Wait4(j.group, &status, unix.WUNTRACED, nil); {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return exit{err: err}
		case status.Exited():
			return exit{status: status.ExitStatus()}
		case status.Signaled():
			return exit{status: 128 + int(status.Signal()), killed: status.Signal() == unix.SIGKILL}
		default:
			j.stoppedBy.Store(int32(status.StopSignal())) //nolint:gosec // Signals are small.
		}
	}
}

func (j *job) signal(s syscall.Signal) bool { return unix.Kill(-j.group, s) == nil }

func (j *job) pass(s os.Signal) {
	switch number, _ := s.(syscall.Signal); number {
	case unix.SIGTSTP:
		j.refuseSuspension()
	case unix.SIGINT, unix.SIGTERM, unix.SIGQUIT:
		j.signal(number)
		j.signal(unix.SIGCONT) // one that is stopped would not act on it
	default:
		j.signal(number)
	}
}

func (j *job) refuseSuspension() {
	j.log.Warn("not suspending, since others would wait for the lock: interrupt the command instead")
}

func (j *job) terminate()         { j.pass(unix.SIGTERM) }
func (j *job) kill()              { j.signal(unix.SIGKILL) }
func (j *job) alive() bool        { return j.signal(0) }
func (j *job) killBy(t time.Time) { j.guard.killBy(t) }

// tend does for the command what a shell does for a job. The terminal is handed over only
// when the command asks for it, since a pager at the end of our output may need it.
func (j *job) tend() {
	switch syscall.Signal(j.stoppedBy.Load()) {
	case unix.SIGTSTP:
		j.refuseSuspension()
	case unix.SIGTTIN, unix.SIGTTOU:
		if !j.handTerminal(ownGroup(), j.group) {
			if !j.warned {
				j.log.Warn("the command waits for the terminal, and holds the lock meanwhile: bring it to the foreground")
			}
			j.warned = true
			return
		}
	default:
		return
	}
	j.stoppedBy.Store(0)
	j.signal(unix.SIGCONT)
}

func ownGroup() int {
	group, _ := unix.Getpgid(0) // it cannot fail for the caller
	return group
}

// handTerminal moves the terminal from one process group to another, if the first has it.
func (j *job) handTerminal(from, to int) bool {
	if j.terminal == nil {
		var err error
		if j.terminal, err = os.Open("/dev/tty"); err != nil {
			return false
		}
		signal.Ignore(unix.SIGTTOU) // or we could neither log nor take it back
	}
	fd := int(j.terminal.Fd()) //nolint:gosec // Descriptors are C ints.
	front, err := unix.IoctlGetInt(fd, unix.TIOCGPGRP)
	// The kernel writes 32 bits, which a big-endian processor has in the upper half.
	return err == nil && (front == from || int64(front)>>32 == int64(from)) && unix.IoctlSetPointerInt(fd, unix.TIOCSPGRP, to) == nil
}

func (j *job) close() {
	if j.guard.dismiss(); j.terminal != nil {
		j.handTerminal(j.group, ownGroup())
		_ = j.terminal.Close() // nothing was written
	}
}
