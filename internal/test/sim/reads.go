package sim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/wire"
)

// What clients can do once wire.FeatureServices is on: read, cancel, and repeat a key.

// Read asks for a member's state. Its reply is held against all that was delivered by now.
// Done, if set, is called when it is settled.
func (c *Client) Read(done func(*engine.Read)) {
	w, read := c.w, &engine.Read{}
	owed, query := w.horizon(), pattern(uint64(w.now), int(w.now/1000%7)*300)
	c.unsettled++
	read.Settled = func() {
		if c.unsettled--; read.Err == nil {
			c.read = true
			if err := w.covers(owed, w.group(c.CL.Group()), uint64(read.Order)); err != nil {
				w.Fail(fmt.Errorf("%v: %w", c.Node, err))
			}
			if !bytes.Equal(read.Reply, slices.Concat(query, replyTo(uint64(read.Order)))) {
				w.Fail(fmt.Errorf("%v: reads: the reply is not that to its query", c.Node))
			}
		} else if !errors.Is(read.Err, wire.ErrTooOld) {
			w.Fail(fmt.Errorf("%v: reads: %w", c.Node, read.Err))
		}
		if done != nil {
			done(read)
		}
	}
	c.CL.Read(read, query)
	c.wakeBy(w.now)
}

// answerReads follows each step.
func (n *Node) answerReads() {
	agent := n.Entity.Agent()
	for _, read := range agent.TakeReads(nil, n.Entity.Passed()) {
		agent.AnswerRead(&read, wire.Order(n.Order()), slices.Concat(read.Query, replyTo(n.Order())))
		n.wakeBy(n.w.now)
	}
}

// Cancel gives up a request that has been sent.
func (c *Client) Cancel(call *Call) {
	if call.Sent() {
		c.CL.Cancel(&call.Call, context.Canceled)
		c.wakeBy(c.w.now)
	}
}

// cancelled checks that a cancellation is of a request that was given up, and has one place in the order.
func (a *app) cancelled(e *clag.Event) {
	w, g := a.node.w, a.group
	if g == nil || w.copies.made {
		return
	}
	if g.cancels == nil {
		g.cancels = map[wire.Order]wire.Order{}
	}
	if at, known := g.cancels[e.Request]; known && at != e.Order {
		w.Fail(fmt.Errorf("%v: agreement: request %d is cancelled after %d here, and after %d elsewhere", a.node, e.Request, e.Order, at))
	}
	g.cancels[e.Request] = e.Order
	for _, c := range w.Clients {
		if slices.ContainsFunc(c.Calls, func(call *Call) bool { return call.group == g.id && call.Order == e.Request && call.Err == nil }) {
			w.Fail(fmt.Errorf("%v: request %d is cancelled, and %v has its reply", a.node, e.Request, c.Node))
		}
	}
}

// RequestTwice sends a message with a key, and then again. The order takes only one of them.
func (c *Client) RequestTwice(size int) {
	w := c.w
	if on, _ := c.CL.Feature(w.now, wire.FeatureServices); !on || !c.CL.Room() || c.CL.Err() != nil {
		c.wakeBy(w.now)
		return
	}
	once := wire.Once{Key: wire.KeyHash{uint64(c.ID), uint64(len(c.Calls))}}
	first := c.request(size, 1, func(call *Call) { c.CL.RequestOnce(&call.Call, &once, call.data) })
	second := &engine.Call{K: 1}
	c.unsettled++
	second.Settled = func() {
		c.unsettled--
		c.repeated = c.repeated || second.Err == nil
		repeat := Call{Call: *second, data: first.data, group: c.CL.Group()}
		if errors.Is(repeat.Err, engine.ErrNoReply) {
			repeat.Err = context.Canceled // a member that joined after the first was released has no reply
		}
		if err := c.checkCall(&repeat); err != nil {
			w.Fail(fmt.Errorf("%v, a repeat: %w", c.Node, err))
		}
	}
	c.CL.RequestOnce(second, &once, first.data)
}

func (s crowd) readOutside() {
	switch c := pick(s.Rand, s.Clients...); {
	case !c.Alive():
	case len(c.Calls) != 0 && s.Chance(0.2):
		c.Cancel(c.Calls[len(c.Calls)-1-s.Rand.IntN(min(len(c.Calls), 4))])
	case s.Chance(0.1):
		c.RequestTwice(s.Rand.IntN(200))
	case c.CL.ReadRoom():
		c.Read(nil)
	}
}

func (s crowd) judgeReads() {
	for _, c := range s.Clients {
		s.note(c.read, "client read")
		s.note(c.repeated, "client repeated a key")
	}
	s.note(slices.ContainsFunc(s.groups, func(g *group) bool { return len(g.cancels) != 0 }), "client cancelled")
}
