package uic

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// resolveAgainAfter paces the look-ups of a client that has lost a member.
const resolveAgainAfter = 2 * time.Second

// clientMachine is a client's link and cl-entity. All but searching is under the
// driver's lock.
type clientMachine struct {
	link      *link.Link
	entity    *engine.Entity
	seeds     []netip.AddrPort
	searching wake.Signal
	refusals  refusals

	ended  chan struct{} // the session is over
	endErr error         // set before ended is closed
}

func newClientMachine(cfg *ClientConfig, t transport.Transport, seeds []netip.AddrPort) *clientMachine {
	m := &clientMachine{seeds: seeds, searching: wake.NewSignal(), ended: make(chan struct{})}
	var keys [][32]byte
	if !cfg.Insecure {
		keys, _ = keyRing(cfg.Key, cfg.AcceptKeys) // Dial has checked them
	}
	m.link = newLink(keys, link.Config{
		Cluster: cfg.Cluster, Self: random[wire.MemberID](), MaxDatagram: t.Info().MaxDatagram, Info: t.Info,
		Send: func(packets []transport.Packet) { m.refusals.note(t.Send(packets)) }, // a failure is loss
	})
	m.entity = engine.New(0, engine.Config{
		Name: cfg.Name, Nonce: random[wire.Nonce](), Lifetime: cfg.SessionTimeout, Send: m.send,
		MaxFrame: m.link.MaxFrame, FrameTo: m.link.FrameToAddr, Features: supported,
	})
	return m
}

func (m *clientMachine) send(to netip.AddrPort, group wire.GroupID, head, body []byte) {
	if !to.IsValid() {
		for _, addr := range m.seeds {
			m.link.SendTo(addr, group, head, body)
		}
		m.searching.Raise()
	}
	m.link.SendTo(to, group, head, body)
}

func (m *clientMachine) receive(now wire.Time, packets []transport.Packet) (heard bool) {
	for i := range packets {
		if packets[i].Group {
			continue // a transport that cannot keep the group's traffic away
		}
		for datagram := range packets[i].Datagrams {
			if frame, ok := m.link.Open(now, packets[i].Addr, datagram); ok {
				m.entity.Receive(now, frame.From, packets[i].Addr, frame.Group, frame.Bytes)
				heard = true
			}
		}
	}
	return heard || m.link.Urgent()
}

func (m *clientMachine) step(now wire.Time) wire.Time {
	next := m.entity.Step(now)
	next = min(next, m.link.StepPaths(now))
	m.link.Flush()
	return next
}

// publish wakes no caller, since the entity does that as it steps.
func (m *clientMachine) publish(wake.Signal) error {
	m.noteEnd()
	return m.entity.Refusal()
}

func (m *clientMachine) noteEnd() {
	if err := m.entity.Err(); err != nil && m.endErr == nil {
		m.endErr = err
		close(m.ended)
	}
}

func (m *clientMachine) stop(cause error) error {
	m.entity.Stop(cause)
	m.noteEnd()
	m.link.Flush()
	return cause
}

// watchSeeds keeps the seeds' addresses fresh while the client is looking for
// members, until the driver stops.
func (m *clientMachine) watchSeeds(d *driver, names []string) {
	for {
		if !wake.After(d.done, resolveAgainAfter) {
			return
		}
		select {
		case <-d.done:
			return
		case <-m.searching:
		}
		if seeds, err := lookUpSeeds(d.running, names, wire.Never); err == nil {
			d.do(func() { m.seeds = hostOf(d.transport).aim(seeds) })
		}
	}
}

// clientHandle is how callers reach a cl-entity: a client's, or a member's local one.
type clientHandle struct {
	driver *driver
	entity *engine.Entity // under the driver's lock
	// advise adds what the network shows to a problem. It needs the lock, and is nil inside a member.
	advise func(now wire.Time, problem error) error
}

// await is the driver's, with an error that says why it gave up. It needs the lock.
func (h clientHandle) await(ctx context.Context, holds func() bool) error {
	if !h.driver.await(ctx, holds) {
		return h.explain(ctx)
	}
	return h.driver.err
}

// explain gives the end of a context, with what was being waited for. It needs the lock.
func (h clientHandle) explain(ctx context.Context) error {
	if problem := h.entity.Problem(h.driver.now()); problem != nil {
		if h.advise != nil {
			problem = h.advise(h.driver.now(), problem)
		}
		return fmt.Errorf("%w: %w", context.Cause(ctx), problem)
	}
	return context.Cause(ctx)
}
