package sim

import (
	"errors"
	"fmt"
	"slices"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/wire"
)

// earlyApp is the part of an application that concerns early delivery. It outlasts an incarnation.
type earlyApp struct {
	node    *Node
	reader  *check.EarlyReader // nil unless it has opted in
	hurries bool               // the last record that its stack took was early
	ahead   int                // messages that it has had ahead of the log
	misled  bool
	causes  []func() error // each fails once the group has ordered all that a suicide has blamed
}

// configure has the process opt in, unless its host is one that does not.
func (a *earlyApp) configure(cfg *clag.Config) {
	n := a.node
	cfg.Hurry = func() bool { return a.hurries }
	if cfg.Early = cfg.Early && !slices.Contains(n.w.Ordered, n.Host); cfg.Early && a.reader == nil {
		a.reader = check.NewEarlyReader(&n.w.earlySends)
	}
}

// SendEarly sends an early message of about this size, unless the process is in no
// state to, or the feature is off.
func (n *Node) SendEarly(size int) bool {
	if !n.canSend() || !n.Registry().Features.Covers(wire.FeatureEarly) {
		return false
	}
	a := &n.app
	a.sent++
	// The checker tells early messages apart by their bytes.
	data := n.sign(fmt.Appendf(pattern(a.sent, size), "%x/%d", n.process(), a.sent))
	n.w.sends.Add(n.process(), data, a.order)
	n.w.earlySends.Add(n.process(), data)
	a.outbox = append(a.outbox, wire.AppendEarlyMessage(nil, "", data))
	n.wakeBy(n.w.now)
	return true
}

// Ahead counts the messages that the process has ever had ahead of the log.
func (n *Node) Ahead() int { return n.early.ahead }

// Owed counts those of them that the log has not reached.
func (n *Node) Owed() int {
	if n.early.reader == nil {
		return 0
	}
	return n.early.reader.Owed()
}

func (a *earlyApp) check(rule func(*check.EarlyReader) error) {
	n := a.node
	if a.reader == nil {
		return
	}
	if err := rule(a.reader); err != nil {
		n.w.Fail(fmt.Errorf("%v: %w", n, err))
	}
}

func (a *earlyApp) arrive(e *clag.Event) {
	n := a.node
	if a.ahead++; a.reader == nil || !n.Admitted() {
		n.w.Fail(fmt.Errorf("%v: it got an early message that it had not asked for, or before its first view", n))
	}
	n.w.Tracef("%v delivers early: from %q, %d bytes", n, e.Sender.Name, len(e.Data))
	a.check(func(r *check.EarlyReader) error {
		r.After(n.app.order)
		return r.Arrive(check.Process(e.Sender.ID), e.Data)
	})
}

// forget follows a snapshot, which replaces all that the application has had.
func (a *earlyApp) forget() {
	if a.reader != nil {
		a.reader = check.NewEarlyReader(&a.node.w.earlySends)
	}
}

// judge holds that an incarnation which has ended had cause, if it blames an early message.
func (a *earlyApp) judge(err error) {
	n := a.node
	if !errors.Is(err, clag.ErrUnordered) {
		return
	}
	if a.misled = true; n.Admitted() && !n.w.copies.made {
		a.causes = append(a.causes, a.reader.Misled(n.History()))
		a.checkCauses()
	}
}

func (a *earlyApp) checkCauses() {
	for _, cause := range a.causes {
		a.check(func(*check.EarlyReader) error { return cause() })
	}
}

// addEarly has a storm kill senders at the worst moment.
func (s processFaults) addEarly() {
	if !s.gentle && s.Chance(0.6) {
		s.faults = append(s.faults, s.lastWords)
	}
}

// lastWords has a member die after one other has heard it. That one may then be cut off for a while.
func (s processFaults) lastWords() {
	sender, witness := s.any(), s.any()
	if sender == witness || !s.spare(sender) || !sender.SendEarly(s.Rand.IntN(2*s.MaxDatagram)) {
		return
	}
	for _, n := range s.Live() {
		if n != witness {
			s.Block(sender, n)
		}
	}
	if s.Chance(0.4) {
		witness.Mute = true
		s.After(s.while(), func() { witness.Mute = false })
	}
	s.After(s.UpTo(3*s.LAN.Delay), func() {
		if sender.Alive() && s.Durable {
			sender.PowerCut()
		} else if sender.Alive() && s.spare(sender) {
			sender.Crash()
		}
	})
}
