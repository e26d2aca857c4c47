package sim

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/wire"
)

// crowd is the clients' part of a storm.
type crowd struct{ *storm }

const (
	// lastSubject fits every pattern that a storm uses.
	lastSubject  = "/a/x"
	queuePattern = "/a/**"
)

func (s crowd) anySubject() string {
	return pick(s.Rand, "", lastSubject, "/a/y", "/b/x", "/a/x/deep")
}

// gather starts the clients of a run, and adds the faults that strike them.
func (s crowd) gather() {
	for range 1 + s.Rand.IntN(3) {
		s.Dial(pick(s.Rand, time.Second, time.Hour, time.Hour))
	}
	s.faults = append(s.faults, s.troubleClient)
}

// sendOutside is one action of some client.
func (s crowd) sendOutside() {
	c := pick(s.Rand, s.Clients...)
	switch {
	case !c.Alive():
	case len(c.Subs) < 2 && s.Chance(0.15):
		if s.Chance(0.5) {
			c.Subscribe(queuePattern, "work", 0)
		} else {
			c.Subscribe(pick(s.Rand, "/**", "/a/*", "/*/x", "/**/x"), "", pick[wire.Order](s.Rand, 0, 1, 2))
		}
	case s.Chance(0.2):
		s.any().Publish(s.anySubject(), s.Rand.IntN(pick(s.Rand, 20, 20, 20*s.MaxDatagram)))
	default:
		for range pick(s.Rand, 1, 1, 2, 12) {
			most := pick(s.Rand, 1, 20, 20, 200, 2*s.MaxDatagram)
			if s.Chance(0.02) {
				most = 20 * s.MaxDatagram
			}
			c.Request(s.anySubject(), s.Rand.IntN(most), pick(s.Rand, 1, 1, 1, 1, 1, 2, engine.All))
		}
	}
}

func (s crowd) troubleClient() {
	c := pick(s.Rand, s.Clients...)
	switch s.Rand.IntN(8) {
	case 0:
		if s.Chance(0.3) {
			c.Crash()
		}
	case 1:
		c.Pause(s.while())
	case 2:
		c.Deaf, c.Mute = s.Chance(0.4), s.Chance(0.4)
	case 3:
		c.apart = !c.apart
	case 4:
		s.Block(s.any(), c.Node)
	case 5:
		s.Block(c.Node, s.any())
	case 6:
		if len(c.Subs) != 0 {
			pick(s.Rand, c.Subs...).StallUntil = s.now + s.while()
		}
	default:
		if len(c.Subs) != 0 && s.Chance(0.3) {
			c.CL.Leave(&pick(s.Rand, c.Subs...).Subscription)
			c.wakeBy(s.now)
		}
	}
}

// finishClients requires that, in a group that has converged, every client gets
// the outcome of every request, and every subscriber reaches the present.
func (s ending) finishClients(core []*Node) {
	if len(s.Clients) == 0 {
		return
	}
	speaker := core[0]
	var all []*Subscriber
	for _, c := range s.Clients {
		c.Pause(0)
		for _, sub := range c.Subs {
			if sub.StallUntil = 0; c.Alive() {
				all = append(all, sub)
			}
		}
	}
	nudgeAt := s.now
	wait := func(what string, done func() bool) {
		s.await(core, what, func() bool {
			if s.now >= nudgeAt { // some replies wait for the next event
				speaker.Publish(lastSubject, 1)
				nudgeAt = s.now + 50*ms
			}
			return done()
		})
	}
	wait("a client's request is not settled", func() bool {
		return !slices.ContainsFunc(s.Clients, func(c *Client) bool { return c.Alive() && !c.Settled() })
	})
	end := wire.Order(speaker.Order())
	wait("a subscriber does not reach the present", func() bool {
		return !slices.ContainsFunc(all, func(sub *Subscriber) bool {
			return sub.Err == nil && (len(sub.Seen) == 0 || sub.Seen[len(sub.Seen)-1].Order <= end)
		})
	})
}

// describeCalls lists the requests that have no outcome.
func (s ending) describeCalls() (text string) {
	for _, c := range s.Clients {
		for i, call := range c.Calls {
			if c.Alive() && !call.Over() {
				text += fmt.Sprintf("\n  %v, request %d: order %d, wants %d answers, has", c.Node, i+1, call.Order, call.K)
				for _, a := range call.Answers {
					text += " " + a.Member
				}
			}
		}
	}
	return text
}

func (s crowd) judgeClients() {
	s.CheckClients()
	queues := map[wire.GroupID][]check.Subscription{}
	steady := len(s.groups) == 1 // every consumer was taken up, and kept
	for _, c := range s.Clients {
		for _, sub := range c.Subs {
			gap := slices.ContainsFunc(sub.Seen, func(e engine.Event) bool { return e.From != 0 })
			if sub.Queue != "" {
				queues[sub.group] = append(queues[sub.group], sub.view())
				steady = steady && c.Alive() && sub.Err == nil && !gap && len(sub.Seen) != 0
			}
			s.note(gap, "subscriber saw a gap")
			s.note(errors.Is(sub.Err, engine.ErrLeft) && sub.Queue != "", "left a queue")
			s.note(len(sub.Seen) != 0 && c.CL.Counters().Failovers != 0, "subscriber resumed")
		}
		s.note(errors.Is(c.CL.Err(), engine.ErrSessionExpired), "session expired")
		s.note(c.CL.Counters().Failovers != 0 && c.confirmed != 0, "client changed members")
		s.note(c.CL.Counters().Hedges != 0, "client asked everyone")
	}
	for _, g := range s.groups {
		if err := g.history.Queue(queues[g.id], steady); err != nil {
			s.Fail(fmt.Errorf("queue: %w", err))
		}
		s.note(steady && len(queues[g.id]) > 1, "queue rotated")
	}
}
