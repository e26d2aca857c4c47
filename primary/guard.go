package primary

import (
	"context"
	"sync"
	"time"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/primary/internal/core"
)

// guard is the machine under its lock, where no user code runs. It wakes the goroutines
// for which the machine has something.
type guard struct {
	origin       time.Time
	work, outbox signal

	mu      sync.Mutex
	machine *core.Machine
	armed   wire.Time // when the sender wakes by itself
	working core.ID
	discard context.CancelFunc // of that working copy's context
}

type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func newGuard(cfg core.Config) *guard {
	return &guard{origin: time.Now(), work: make(signal, 1), outbox: make(signal, 1), machine: core.New(cfg), armed: wire.Never}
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
		g.outbox.raise()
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
func (g *guard) step() (records [][]byte, id core.ID, next wire.Time) {
	g.do(func(m *core.Machine) {
		m.Step(g.now())
		records, id, next = m.Outbox(), m.Working(), m.Deadline()
		g.armed = next
	})
	return records, id, next
}
