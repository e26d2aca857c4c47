package sim

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/cli/agree"
	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/wire"
)

// clientPorts is where the ports of clients begin.
const clientPorts = 1 << 15

// Client is a process outside the group. Its Node has no Entity, and hears no
// multicast.
type Client struct {
	*Node
	CL    *engine.Entity
	Calls []*Call
	Subs  []*Subscriber

	lifetime  time.Duration
	confirmed uint64

	unsettled      int  // reads and repeats
	read, repeated bool // with success
}

// Call is a request and what became of it.
type Call struct {
	engine.Call
	data  []byte
	group wire.GroupID
}

// Subscriber is a subscription and all that it has shown.
type Subscriber struct {
	engine.Subscription
	Seen       []engine.Event
	StallUntil wire.Time
	group      wire.GroupID
}

// Dial starts a client whose session has this lifetime.
func (w *World) Dial(lifetime time.Duration) *Client {
	n := &Node{ID: wire.MemberID(w.Rand.Uint64() | 1), w: w, port: uint16(clientPorts + len(w.Clients)), wakeAt: wire.Never}
	n.link = link.New(n.linkConfig())
	c := &Client{Node: n, lifetime: lifetime}
	n.client, w.Clients = c, append(w.Clients, c)
	c.CL = engine.New(w.now, engine.Config{
		Name: n.String(), Nonce: wire.Nonce(w.Rand.Uint64()), Lifetime: lifetime, MaxFrame: n.link.MaxFrame, FrameTo: n.link.FrameToAddr,
		Features: w.clientFeatures,
		Send: func(to netip.AddrPort, group wire.GroupID, head, body []byte) {
			if w.Trace != nil {
				w.traceFrame(n, w.at(to), slices.Concat(head, body))
			}
			if w.Seeded && !to.IsValid() {
				for _, seed := range w.Live() {
					n.link.SendTo(seed.addr(), group, head, body)
				}
			}
			n.link.SendTo(to, group, head, body)
		},
	})
	w.Tracef("%v starts", n)
	n.wakeBy(w.now)
	return c
}

// at finds the process with an address.
func (w *World) at(addr netip.AddrPort) *Node {
	switch {
	case !addr.IsValid():
		return nil
	case addr.Port() >= clientPorts:
		return w.Clients[addr.Port()-clientPorts].Node
	default:
		return w.Nodes[addr.Port()]
	}
}

// Request sends a message and waits for k replies. It gives nil if the client is
// in no state to.
func (c *Client) Request(subject string, size, k int) *Call {
	if !c.Alive() || !c.CL.Room() || c.CL.Err() != nil {
		return nil
	}
	return c.request(size, k, func(call *Call) { c.CL.Request(&call.Call, subject, call.data) })
}

func (c *Client) request(size, k int, send func(*Call)) *Call {
	call := &Call{data: pattern(uint64(c.ID)+uint64(len(c.Calls)), size)}
	call.K, call.Settled = k, func() {
		if call.group = c.CL.Group(); call.Order != 0 {
			c.confirmed = max(c.confirmed, uint64(call.Order))
		}
		c.w.Tracef("%v: a request is settled: order %d, %d answers, %v", c.Node, call.Order, len(call.Answers), call.Err)
	}
	c.Calls = append(c.Calls, call)
	c.w.sends.Add(c.process(), call.data, c.confirmed)
	send(call)
	c.wakeBy(c.w.now)
	return call
}

// Subscribe starts a subscription.
func (c *Client) Subscribe(pattern, queue string, from wire.Order) *Subscriber {
	s := &Subscriber{Subscription: engine.Subscription{Pattern: pattern, Queue: queue, From: from}}
	s.Changed = func() {
		if s.group == 0 {
			s.group = c.CL.Group()
		}
	}
	c.Subs = append(c.Subs, s)
	c.CL.Subscribe(&s.Subscription)
	c.wakeBy(c.w.now)
	return s
}

// Settled reports whether every request has its outcome.
func (c *Client) Settled() bool {
	return c.unsettled == 0 && !slices.ContainsFunc(c.Calls, func(call *Call) bool { return !call.Over() })
}

func (c *Client) step() wire.Time {
	now := c.w.now
	next := c.CL.Step(now)
	c.link.Flush()
	for _, s := range c.Subs {
		if now < s.StallUntil {
			next = min(next, s.StallUntil)
			continue
		}
		if s.Full() {
			next = now
		}
		s.Seen = append(s.Seen, s.Take(nil)...)
	}
	return next
}

// CheckClients holds all that the clients were told against the order.
func (w *World) CheckClients() {
	for _, c := range w.Clients {
		for i, call := range c.Calls {
			if err := c.checkCall(call); err != nil {
				w.Fail(fmt.Errorf("%v, request %d: %w", c.Node, i+1, err))
			}
		}
		for _, s := range c.Subs {
			if s.group == 0 || !s.Started() {
				continue
			}
			if err := w.group(s.group).history.Subscription(s.view()); err != nil {
				w.Fail(fmt.Errorf("%v, subscribed to %s: %w", c.Node, s.Pattern, err))
			}
		}
	}
}

func (s *Subscriber) view() check.Subscription {
	v := check.Subscription{Pattern: s.Pattern, Shared: s.Queue != "", From: uint64(s.From)}
	for _, e := range s.Seen {
		event := agree.Event{Order: uint64(e.Order), Sender: e.Sender, Data: e.Data}
		v.Seen = append(v.Seen, check.Sighting{Event: event, Subject: e.Subject, GapFrom: uint64(e.From)})
	}
	return v
}

func (c *Client) checkCall(call *Call) error {
	w := c.w
	switch {
	case !call.Over():
		return nil
	case errors.Is(call.Err, engine.ErrSessionExpired) && c.lifetime > w.now && len(w.groups) == 1 && len(w.announced) <= 1:
		return errors.New("sessions: it expired before its time")
	case call.Err == nil && (len(call.Answers) == 0 || call.K > 0 && len(call.Answers) != call.K):
		return fmt.Errorf("replies: %d came where %d were asked for", len(call.Answers), call.K)
	case errors.Is(call.Err, engine.ErrNoReply) && call.K == 1 && (w.Member.HasState || !w.Member.Replies):
		return errors.New("replies: a saved reply was lost")
	case call.Order == 0:
		return nil
	}
	for i, a := range call.Answers {
		if w.Member.Replies && !bytes.Equal(a.Reply, replyTo(uint64(call.Order))) {
			return fmt.Errorf("replies: that of %s is not the application's", a.Member)
		}
		if slices.ContainsFunc(call.Answers[:i], func(b engine.Answer) bool { return b.Member == a.Member }) {
			return fmt.Errorf("replies: %s was counted twice", a.Member)
		}
	}
	return w.group(call.group).history.Confirm(c.process(), uint64(call.Order), call.data)
}
