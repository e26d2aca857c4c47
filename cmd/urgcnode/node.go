package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"time"

	"github.com/urgc/urgc/cmd/urgcnode/internal/web"
	"github.com/urgc/urgc/uic"
)

// The waits of a stopping node. In all they stay under the ten seconds after
// which container runtimes kill a process.
const (
	// leaveWait covers the exclusion of a crashed member, should that come first.
	leaveWait = 7 * time.Second
	// joinWait replaces leaveWait for a member that is in no view and so may
	// well be waiting for nobody.
	joinWait = time.Second
	// flushWait is for a reader of the output that has fallen behind.
	flushWait = 2 * time.Second
	// exitWait ends a process that is stuck all the same, in a write to its log.
	exitWait = leaveWait + flushWait + 500*time.Millisecond
)

// node ties a member to the process: its input, its output and its signals.
type node struct {
	member *uic.Member
	web    *web.Server // nil without --http
	log    *slog.Logger
	quit   <-chan struct{}
	force  <-chan os.Signal
	// A durable member stays in the view when it stops. If each left, the last
	// would be the whole group, and its disk the only one that counts.
	stays bool
	early bool // its lines are early messages
}

// serve runs until a signal, a failed write or the member's own end. Input and
// output can block for ever, so each has a goroutine that serve can abandon.
func (n *node) serve(ctx context.Context, in io.Reader, out *printer) error {
	var (
		stop    = make(chan struct{})
		fed     = make(chan struct{})
		audited = make(chan struct{})
		failed  uint64
		printed = make(chan struct{})
		broken  = make(chan error, 1)
		feeder  = newFeeder(n.member, n.log)
	)
	if n.web != nil {
		feeder.to = n.web
	}
	if n.early {
		feeder.to = earlyPipeline{feeder.to}
	}
	go func() { defer close(fed); feeder.feed(ctx, in, stop) }()
	go func() { defer close(audited); failed = feeder.audit(ctx, stop) }()
	go func() { defer close(printed); n.deliver(ctx, out, broken) }()

	failure := n.watch(broken)
	if n.web != nil {
		n.web.Drain()
	}
	close(stop)
	ready := fed
	if n.stays {
		ready = audited
	}
	err := n.leave(ctx, ready)
	if <-audited; failed > 0 && err == nil {
		err = fmt.Errorf("input lines not confirmed: %d; the log says which", failed)
	}
	return errors.Join(failure, err, awaitOutput(printed, broken))
}

// watch obeys the operator until there is a reason to stop.
func (n *node) watch(broken <-chan error) error {
	for {
		select {
		case <-n.force:
			if err := n.member.ForceNewGroup(); err != nil {
				n.log.Error("refused to found a new group", "cause", err)
			}
		case <-n.quit:
			if n.stays {
				n.log.Info("stopping, and keeping the place in the group; a second signal exits at once")
			} else {
				n.log.Info("leaving the group; a second signal exits at once")
			}
			return nil
		case err := <-broken:
			return err
		case <-n.member.Done():
			return nil
		}
	}
}

// deliver prints indications until the member ends. After a failed write it
// reads on, since a member that does not read holds up the group and its own
// leave.
func (n *node) deliver(ctx context.Context, out *printer, broken chan<- error) {
	check := func(err error) {
		if err != nil {
			out.out = io.Discard
			broken <- fmt.Errorf("cannot write to standard output: %w", err)
		}
	}
	for ind, err := range n.member.Indications(ctx) {
		if err != nil {
			break // Member.Err repeats it.
		}
		if n.web != nil && ind.Early {
			n.observeEarly(ind)
		} else if n.web != nil {
			n.web.Observe(&ind)
		}
		check(out.print(&ind))
	}
	check(out.flush())
}

// leave takes the member out of the group once its input is fed, or closes it
// when that takes too long. It returns an error if the member ended by itself.
func (n *node) leave(ctx context.Context, fed <-chan struct{}) error {
	ctx, cancel := context.WithTimeout(ctx, leaveWait)
	defer cancel()
	unjoined := time.AfterFunc(joinWait, func() {
		if len(n.member.Status().View.Members) == 0 {
			cancel()
		}
	})
	defer unjoined.Stop()

	select {
	case <-fed:
	case <-ctx.Done():
	}
	if n.stays {
		n.linger(ctx)
	} else if n.member.Leave(ctx) != nil && ctx.Err() != nil {
		n.log.Warn("stopping without the group's agreement: it did not answer in time")
	}
	closeErr := n.member.Close()
	switch err := n.member.Err(); {
	case errors.Is(err, uic.ErrRemoved) && !errors.Is(err, uic.ErrConfig):
		// That is no failure, or a service manager would start it again.
		n.log.Info("left the group, since an operator has removed this member")
	case !errors.Is(err, uic.ErrClosed):
		return err
	}
	return closeErr
}

// linger keeps a stopping member's vote until the group is quiet, for a short
// while. Others that got the same signal need it to have their last lines ordered.
func (n *node) linger(ctx context.Context) {
	const quiet, most = 100 * time.Millisecond, time.Second
	ctx, cancel := context.WithTimeout(ctx, most)
	defer cancel()
	for order := n.member.Status().Order; ; {
		select {
		case <-ctx.Done():
			return
		case <-n.member.Done():
			return
		case <-time.After(quiet):
		}
		before := order
		if order = n.member.Status().Order; order == before {
			return
		}
	}
}

func awaitOutput(printed <-chan struct{}, broken <-chan error) error {
	select {
	case <-printed:
	case <-time.After(flushWait):
		return errors.New("standard output is not being read, so the last deliveries were not written")
	}
	select {
	case err := <-broken:
		return err
	default:
		return nil
	}
}
