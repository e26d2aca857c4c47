package engine

import (
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// sideLinger is how long a pipe that is seldom needed outlasts its use.
const sideLinger = 2 * time.Second

// sides is a session's pipes to the members other than its home, which it asks for answers.
type sides struct {
	list      []*side
	widenedAt wire.Time
}

type side struct {
	line
	id   wire.MemberID
	asks []wire.Seq
}

// widen asks every member for a call's answer.
func (ss *sides) widen(c *Call) {
	c.wide = true
	for _, side := range ss.list {
		if side.channel != nil {
			side.asks = append(side.asks, c.op.Seq)
		}
	}
}

func (ss *sides) drop(d *dialer, which func(*side) bool) {
	ss.list = slices.DeleteFunc(ss.list, func(s *side) bool {
		drop := which(s)
		if drop {
			d.hangUp(&s.line)
		}
		return drop
	})
}

func (ss *sides) step(now wire.Time, d *dialer, q *calls, home *channel, greet func(*channel)) wire.Time {
	needed := slices.ContainsFunc(q.open, func(c *Call) bool { return c.wide })
	if needed {
		ss.widenedAt = now
	}
	ss.drop(d, func(side *side) bool { return now-ss.widenedAt > sideLinger || d.dir.contact(side.id) == nil })
	for _, m := range d.dir.contacts {
		if needed && (home == nil || m.ID != home.member.ID) &&
			!slices.ContainsFunc(ss.list, func(side *side) bool { return side.id == m.ID }) {
			ss.list = append(ss.list, &side{id: m.ID})
		}
	}
	next := wire.Never
	for _, side := range ss.list {
		if d.check(now, &side.line); side.channel == nil && needed {
			if next = min(next, d.dial(now, &side.line, d.dir.contact(side.id))); side.channel != nil {
				greet(side.channel)
				side.asks = side.asks[:0]
				for _, c := range q.open {
					if c.wide && !slices.Contains(c.answered, side.id) {
						side.asks = append(side.asks, c.op.Seq)
					}
				}
			}
		}
		side.asks = slices.DeleteFunc(side.asks, func(seq wire.Seq) bool {
			if q.find(seq) == nil {
				return true
			}
			room := side.channel != nil && side.Room()
			if room {
				d.say(side.channel, &wire.Op{Kind: wire.OpAsk, Seq: seq})
			}
			return room
		})
		next = min(next, d.flush(now, &side.line, maxProbe))
	}
	return next
}
