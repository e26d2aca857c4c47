package primary

import (
	"context"
	"sync"
	"time"

	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/primary/internal/core"
)

// guard is the machine under its lock, where no user code runs. It wakes the goroutines
// for which the machine has something.
type guard struct {
	origin       time.Time
	work, outbox wake.Signal

	mu      sync.Mutex
	machine *core.Machine
	armed   wire.Time // when the sender wakes by itself
	working core.ID
	discard context.CancelFunc // of that working copy's context
}

func newGuard(cfg core.Config) *guard {
	return &guard{origin: time.Now(), work: wake.NewSignal(), outbox: wake.NewSignal(), machine: core.New(cfg), armed: wire.Never}
}

func (g *guard) now() wire.Time { return time.Since(g.origin) }

func (g *guard) do(f func(*core.Machine)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if f(g.machine); g.working != g.machine.Working() {
		g.working = 0
		g.discard()
	}
	if g.machine.Sending() || g.machine.Deadline() < g.armed {
		g.outbox.Raise()
	}
}

// begin registers a working copy. Discard is called once the machine has given it up.
func (g *guard) begin(id core.ID, discard context.CancelFunc) {
	g.do(func(m *core.Machine) {
		m.Begin(id)
		g.working, g.discard = id, discard
	})
}

// step gives what is to be sent, whose working copy that is, and when to step again.
func (g *guard) step() (records [][]byte, id core.ID, next time.Time) {
	g.do(func(m *core.Machine) {
		m.Step(g.now())
		if records, id, g.armed = m.Outbox(), m.Working(), m.Deadline(); g.armed != wire.Never {
			next = g.origin.Add(g.armed)
		}
	})
	return records, id, next
}
