package engine

import (
	"fmt"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

const maxSubscriptions = 1024

var errNoAll = fmt.Errorf("%w: no member that answers can send messages that have no subject: upgrade the members, or subscribe to a pattern", wire.ErrTooOld)

// subscriptions keeps each of a client's at a member that can serve it.
type subscriptions struct {
	dialer *dialer
	dir    *directory
	calls  *calls // of the session, by which they join and leave queues
	subs   []*Subscription
}

// Subscribe starts a subscription.
func (ss *subscriptions) Subscribe(s *Subscription) {
	if len(ss.subs) == maxSubscriptions {
		s.Err = errManySubs
		return
	}
	s.after, ss.subs = max(s.From, 1)-1, append(ss.subs, s)
	if s.Pattern == "" {
		ss.dir.lost = true // the members must hear of it
	}
	if s.Queue != "" {
		s.join = &Call{K: 1, op: wire.Op{Kind: wire.OpJoin, Name: s.Queue, Subject: []byte(s.Pattern)}}
		ss.calls.enqueue(s.join)
	}
}

// Leave ends a subscription with ErrLeft. One to a queue first has its leave
// ordered, and gets what was dealt to it before that.
func (ss *subscriptions) Leave(s *Subscription) {
	switch {
	case s.Queue == "":
		ss.end(s, ErrLeft)
	case s.leave == nil:
		s.leave = &Call{K: 1}
	}
}

// Drop ends a subscription at once. Its place in a queue is given up in the
// background.
func (ss *subscriptions) Drop(s *Subscription, cause error) {
	if s.Err == nil {
		s.Err = cause
		ss.Leave(s)
		ss.dialer.hangUp(&s.line)
		s.Changed()
	}
	s.events = nil
}

func (ss *subscriptions) end(s *Subscription, cause error) {
	ss.dialer.hangUp(&s.line)
	ss.subs = slices.DeleteFunc(ss.subs, func(other *Subscription) bool { return other == s })
	if s.Err == nil {
		s.Err = cause
		s.Changed()
	}
}

func (ss *subscriptions) endAll(cause error) {
	for _, s := range slices.Clone(ss.subs) {
		ss.end(s, cause)
	}
}

// sessionEnded lets those to queues end, once they have had what was theirs.
func (ss *subscriptions) sessionEnded(cause error, last wire.Order) {
	for _, s := range ss.subs {
		if s.Queue != "" && s.ending == nil {
			s.ending, s.until = cause, last
		}
	}
}

// wantAll reports whether one of them is to every message.
func (ss *subscriptions) wantAll() bool {
	return slices.ContainsFunc(ss.subs, func(s *Subscription) bool { return s.Pattern == "" })
}

func (ss *subscriptions) step(now wire.Time) wire.Time {
	next := wire.Never
	for _, s := range slices.Backward(ss.subs) {
		next = min(next, ss.stepOne(now, s))
	}
	return next
}

func (ss *subscriptions) stepOne(now wire.Time, s *Subscription) wire.Time {
	if s.Queue != "" {
		s.stepConsumer(ss.calls)
	}
	if s.collect(now, ss.dialer); s.complete() {
		ss.end(s, ErrComplete)
	}
	if s.ending != nil && (s.after >= s.until || s.consumer == 0 || s.Err != nil) {
		ss.end(s, s.ending)
	}
	if s.Err != nil || s.Queue != "" && s.consumer == 0 || !ss.dir.Found() {
		return wire.Never
	}
	if ss.dialer.check(now, &s.line); s.line.channel == nil {
		to, members := ss.dir.chooseAmong(s.suits), s.servers(ss.dir)
		if best := ss.dir.contact(s.best); best != nil && s.suits(best) && s.offers >= members && s.offers <= members+1 {
			to = best
		}
		if to == nil && s.Pattern == "" && ss.dir.tooOldForAll() {
			ss.end(s, errNoAll)
			return wire.Never
		}
		if next := ss.dialer.dial(now, &s.line, to); s.line.channel == nil {
			return next
		}
		if s.fresh = true; s.best != 0 {
			s.offers++
		}
		op := wire.Op{Kind: wire.OpFollow, Subject: []byte(s.Pattern), Consumer: s.consumer}
		if s.Started() {
			op.From = s.after + 1
		}
		ss.dialer.say(s.line.channel, &op)
	}
	quiet := maxProbe / 2
	if s.ending != nil {
		quiet = minProbe // the answer says how far the member has got
	}
	return ss.dialer.flush(now, &s.line, quiet)
}
