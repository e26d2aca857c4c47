// Package lease runs a command for as long as a lock is certain to be held.
package lease

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"time"
)

// Shares of a lease's lifetime. The first two count back from the lock's deadline.
const (
	warnShare = 4  // the command is asked to stop
	killShare = 20 // it is killed
	lookShare = 40 // how often the deadline is read

	maxLook = 50 * time.Millisecond
	// maxLinger is how long those whom a command leaves behind may take to stop.
	maxLinger = 2 * time.Second
)

var (
	// ErrStart marks a command that could not be started.
	ErrStart = errors.New("cannot run the command")
	errLate  = errors.New("the lock may be lost: the group did not renew it in time")
)

// Lock is what Run needs of a uic.Lock.
type Lock interface {
	Deadline() time.Time
	Done() <-chan struct{}
	Err() error
}

// Options are the rest of what Run needs.
type Options struct {
	// Lifetime is how far ahead, at most, a renewal puts the deadline.
	Lifetime time.Duration
	// Signals are passed on to the command. Run adds to those that the channel gets.
	Signals chan os.Signal
	Log     *slog.Logger
}

// exit is how a command has ended.
type exit struct {
	status int
	killed bool
	err    error
}

// run is one command under one lock.
type run struct {
	Options
	lock    Lock
	job     *job
	killAt  time.Time
	trouble error // why the command was asked to stop
}

// Run starts a command, whose standard files must be files, and returns its status as a
// shell would. If the lock may be lost, it ends the command before the deadline, and says so.
func Run(command *exec.Cmd, lock Lock, o Options) (status int, err error) {
	r := &run{Options: o, lock: lock}
	if r.job, err = newJob(o); err != nil {
		return 0, err
	}
	defer r.job.close()
	if r.follow(); r.trouble != nil {
		return 0, fmt.Errorf("the command was not run: %w", r.trouble)
	}
	exited, err := r.job.start(command)
	if err != nil {
		return 0, fmt.Errorf("%w: %w", ErrStart, err)
	}
	ticker := time.NewTicker(min(o.Lifetime/lookShare, maxLook))
	defer ticker.Stop()
	e := r.await(exited, ticker.C)
	// After a pause of ours, it is the guard that has killed the command.
	if e.killed && !time.Now().Before(r.killAt) {
		r.trouble = cmp.Or(r.trouble, lock.Err(), errLate)
	}
	stopped := r.trouble
	r.job.terminate()
	for end := time.Now().Add(maxLinger); r.job.alive() && time.Now().Before(end); <-ticker.C {
		r.enforce()
	}
	if r.job.kill(); stopped != nil {
		return 0, fmt.Errorf("stopped the command: %w", stopped)
	}
	return e.status, e.err
}

func (r *run) await(exited <-chan exit, ticks <-chan time.Time) exit {
	for lost := r.lock.Done(); ; {
		select {
		case e := <-exited:
			return e
		case s := <-r.Signals:
			r.job.pass(s)
		case <-lost:
			lost = nil
		case <-ticks:
			r.job.tend()
		}
		// An exit that came before a pause of ours is no reason to doubt the command.
		select {
		case e := <-exited:
			return e
		default:
			r.enforce()
		}
	}
}

// follow moves the time of the kill on with the lock's deadline, until that comes too close.
func (r *run) follow() {
	deadline := r.lock.Deadline()
	switch {
	case deadline.IsZero():
		r.trouble, r.killAt = cmp.Or(r.trouble, r.lock.Err()), time.Time{}
	case r.trouble != nil:
	case time.Until(deadline) < r.Lifetime/warnShare, !r.killAt.IsZero() && !time.Now().Before(r.killAt):
		r.trouble = errLate
	case deadline.Add(-r.Lifetime / killShare).After(r.killAt):
		r.killAt = deadline.Add(-r.Lifetime / killShare)
		r.job.killBy(r.killAt)
	}
}

func (r *run) enforce() {
	was := r.trouble
	switch r.follow(); {
	case r.trouble == nil:
	case !time.Now().Before(r.killAt):
		r.job.kill()
	case was == nil:
		r.job.terminate()
		r.Log.Warn("stopping the command, since the group has not renewed the lock", "kill_in", time.Until(r.killAt).Round(time.Millisecond))
	}
}
