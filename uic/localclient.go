package uic

import (
	"context"
	"math"
	"net/netip"
	"slices"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/wire"
)

// localClient is the client through which a member subscribes, locks and works. Its
// frames pass by function call, so members and outsiders share one implementation. All
// of it is under the driver's lock.
type localClient struct {
	clock  clock
	entity *engine.Entity // nil until it is first used
	id     wire.MemberID
	frames []localFrame // for the member's next step; the pipes' windows bound them
}

type localFrame struct {
	group wire.GroupID
	bytes []byte
}

// localAddr stands for the member. Nothing is ever sent to it.
var localAddr = netip.AddrPortFrom(netip.IPv6Loopback(), 0)

// open returns the entity, ready for another call.
func (c *localClient) open(name string, maxFrame int) *engine.Entity {
	if c.entity == nil {
		c.id = random[wire.MemberID]()
		c.entity = engine.New(c.clock.now(), engine.Config{
			Name: name, Nonce: random[wire.Nonce](), Lifetime: defaultSessionTimeout, Local: true, Send: c.send,
			MaxFrame: func() int { return maxFrame }, FrameTo: func(netip.AddrPort) int { return maxFrame },
			Features: math.MaxUint64, // it has whatever its member has
		})
	}
	c.entity.Renew()
	return c.entity
}

func (c *localClient) is(id wire.MemberID) bool { return c.entity != nil && id == c.id }

func (c *localClient) send(_ netip.AddrPort, group wire.GroupID, head, body []byte) {
	c.frames = append(c.frames, localFrame{group, slices.Concat(head, body)})
}

// receive takes a frame from the member, in the middle of its step.
func (c *localClient) receive(from wire.MemberID, group wire.GroupID, head, body []byte) {
	c.entity.Receive(c.clock.now(), from, localAddr, group, slices.Concat(head, body))
}

// step follows the member's, and returns when both should step again.
func (c *localClient) step(now wire.Time, member *clag.Entity) wire.Time {
	if c.entity == nil {
		return wire.Never
	}
	next := c.entity.Step(now)
	for _, frame := range c.frames {
		member.Receive(now, c.id, frame.group, frame.bytes)
		next = now
	}
	clear(c.frames)
	c.frames = c.frames[:0]
	return next
}

func (c *localClient) stop(cause error) {
	if c.entity != nil {
		c.entity.Stop(cause)
	}
}

// handBack ends the member's own session, so that its locks, its jobs and its turns in
// queues pass on at once.
func (m *Member) handBack(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, closePatience)
	defer cancel()
	m.driver.do(func() {
		if e := m.machine.local.entity; e != nil && e.Err() == nil {
			e.Close(ErrClosed)
			m.driver.step()
			m.driver.await(ctx, func() bool { return e.Err() != nil }) // it expires if need be
		}
	})
}
