package uic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/claim"
	"github.com/urgc/urgc/internal/client/locks"
	"github.com/urgc/urgc/internal/wire"
)

// maxClaims bounds the locks that one client or member holds or waits for.
const maxClaims = 1024

var (
	// ErrLocked refuses a lock that is not free, to a caller that does not wait.
	ErrLocked = claim.ErrLocked
	// ErrLockLost means that the group may give a lock to another from now on.
	ErrLockLost = claim.ErrLost
)

// FencingToken is larger for each holder of a lock than for all before it. A resource that
// refuses smaller ones than it has seen is safe from a holder that was paused.
type FencingToken uint64

// LockOptions says which lock to take, and how.
type LockOptions struct {
	// Name has 1 to 255 bytes of printable text.
	Name string
	// Value, of up to 1,024 bytes, is shown to observers while the lock is held. A
	// candidate for leader gives its address here.
	Value string
	// NoWait fails with ErrLocked rather than wait.
	NoWait bool
}

// Holder says who has a lock, which in an election is the leader. It is zero if nobody does.
type Holder struct {
	Name  string // of the client or member
	Value string
	Token FencingToken
}

// LockStatus describes a lock that is held or waited for.
type LockStatus struct {
	Name   string
	Holder Holder
	// Waiting counts the calls that wait for it.
	Waiting int
}

// Lock is one that the caller holds. It renews itself until Unlock.
type Lock struct {
	handle clientHandle
	inner  claim.Claim // under the driver's lock
	token  FencingToken
	done   chan struct{}
}

// Lock waits for a lock. Callers get it in the order in which the group received their
// calls, also within one client, so it is not reentrant. The context bounds only the wait.
// After an error the caller neither has the lock nor waits for it.
//
// A group that was founded without disks, forced or restored grants none for its first
// 10 s. That is the longest that a holder from before counts on its own, whatever its
// SessionTimeout.
//
// To campaign in an election is to take its lock with a Value.
func (c *Client) Lock(ctx context.Context, options LockOptions) (*Lock, error) {
	return c.builtins().lock(ctx, options)
}

// Lock is Client.Lock inside a member, whose session timeout is 10 s. Leave gives its locks up.
func (m *Member) Lock(ctx context.Context, options LockOptions) (*Lock, error) {
	return m.builtins().lock(ctx, options)
}

// Holders yields who has a lock now, and then each change. One that does not keep up
// skips to the latest. The loop ends after an error.
func (c *Client) Holders(ctx context.Context, lock string) iter.Seq2[Holder, error] {
	return c.builtins().holders(ctx, lock)
}

// Holders is Client.Holders inside a member.
func (m *Member) Holders(ctx context.Context, lock string) iter.Seq2[Holder, error] {
	return m.builtins().holders(ctx, lock)
}

// Locks lists the group's locks by name, as far as this member has followed the log.
func (m *Member) Locks() []LockStatus {
	var infos []locks.Info
	m.driver.do(func() { infos = m.machine.locks().List() })
	list := make([]LockStatus, len(infos))
	for i, info := range infos {
		list[i] = LockStatus{info.Name, holderOf(info.Holder), info.Waiting}
	}
	slices.SortFunc(list, func(a, b LockStatus) int { return cmp.Compare(a.Name, b.Name) })
	return list
}

func (m *memberMachine) locks() *locks.Table { return m.current.entity.Agent().Locks() }

func holderOf(h locks.Holder) Holder {
	if h.Token == 0 {
		return Holder{}
	}
	return Holder{h.Sender, h.Value, FencingToken(h.Token)}
}

func (b builtins) lock(ctx context.Context, o LockOptions) (_ *Lock, err error) {
	if err := builtin.CheckName(o.Name); err != nil {
		return nil, badRequest(err)
	}
	if len(o.Value) > locks.MaxValue {
		return nil, notSent(fmt.Errorf("%w: a lock's value has %d bytes, and may have %d", ErrTooLarge, len(o.Value), locks.MaxValue))
	}
	op := locks.Op{Verb: locks.Acquire, Name: o.Name, Value: o.Value, Ticket: random[locks.Ticket]() >> 4}
	if op.Era.Clock = readWallClock(""); o.NoWait {
		op.Verb = locks.Try
	}
	l := &Lock{handle: b.clientHandle, done: make(chan struct{})}
	c := &l.inner
	c.Changed = func() {
		if c.Err() != nil {
			close(l.done)
		}
	}
	b.driver.do(func() {
		if err = b.admitClaim(ctx); err != nil {
			err = notSent(err)
			return
		}
		c.Start(b.driver.now(), b.entity, op)
		b.driver.step()
		if gaveUp := b.await(ctx, func() bool { return c.Granted() || c.Err() != nil }); gaveUp != nil {
			c.Stop(c.Explain(b.driver.now(), fmt.Errorf("%w, while waiting for the lock %q", gaveUp, o.Name)))
			b.driver.step()
		}
		l.token, err = FencingToken(c.Token()), l.check()
	})
	if err != nil {
		return nil, err
	}
	return l, nil
}

func (b builtins) admitClaim(ctx context.Context) error {
	if err := b.admitWaiter(ctx); err != nil {
		return err
	}
	if len(b.entity.Tasks()) >= maxClaims {
		return fmt.Errorf("%w: this process holds or waits for %d locks, so release some", ErrFull, maxClaims)
	}
	return nil
}

func (b builtins) holders(ctx context.Context, name string) iter.Seq2[Holder, error] {
	return func(yield func(Holder, error) bool) {
		if err := builtin.CheckName(name); err != nil {
			yield(Holder{}, badRequest(err))
			return
		}
		for op := (locks.Op{Verb: locks.Read, Name: name}); ; op.Verb = locks.Watch {
			var h locks.Holder
			answer, err := b.wait(ctx, wire.OpLock, op.Append(nil))
			if err == nil {
				h, err = locks.ReadHolder(answer)
			}
			if op.Known = h.Token; !yield(holderOf(h), err) || err != nil {
				return
			}
		}
	}
}

// Token is the lock's fencing token.
func (l *Lock) Token() FencingToken { return l.token }

// Deadline is the time before which the group cannot give the lock to another. Each
// renewal moves it on. It is zero once Err is not nil.
func (l *Lock) Deadline() (deadline time.Time) {
	d := l.handle.driver
	d.do(func() {
		if l.check() == nil {
			deadline = d.origin.Add(l.inner.Deadline())
		}
	})
	return deadline
}

// Done is closed when Err stops being nil, which is at the Deadline at the latest.
func (l *Lock) Done() <-chan struct{} { return l.done }

// Err is nil while the lock is held. It matches ErrClosed after Unlock, and otherwise
// ErrLockLost. It reads the clock, so it is right even just after a pause.
func (l *Lock) Err() (err error) {
	l.handle.driver.do(func() { err = l.check() })
	return err
}

// check needs the driver's lock.
func (l *Lock) check() error {
	if d := l.handle.driver; l.inner.Err() == nil {
		if l.inner.Check(d.now()); l.inner.Err() != nil {
			d.wake.Raise() // to hand it back
		}
	}
	return l.inner.Err()
}

var errUnlocked = fmt.Errorf("%w: the lock was released", ErrClosed)

// Unlock gives the lock up, and waits until the group has passed it on. If ctx ends first,
// that goes on in the background. It returns ErrLockLost if the lock was lost before the
// call, and may be called again.
func (l *Lock) Unlock(ctx context.Context) (err error) {
	h := l.handle
	h.driver.do(func() {
		if err = l.check(); errors.Is(err, ErrLockLost) {
			return
		}
		release := l.inner.Stop(errUnlocked)
		h.driver.step()
		if err = nil; !h.driver.await(ctx, release.Over) {
			err = outcomeUnknown(h.explain(ctx))
		}
	})
	return err
}
