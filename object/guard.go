package object

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"

	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/object/internal/calls"
)

// maxPendingBytes bounds the arguments of a member's calls under way, but for the call that fills it.
const maxPendingBytes = 16 << 20

// guard is the core under its lock, where no user code runs. It holds the member's own
// calls to their bounds.
type guard struct {
	mu      sync.Mutex
	core    *calls.Node
	host    *host
	closed  bool
	failure error // why this member cannot follow the log
	cause   error // why it is closed
	pending int
	bytes   int
	changed wake.Broadcast // a call may be able to start
}

func newGuard(name string, schemas []calls.Schema, ops operations, log *slog.Logger) *guard {
	g := &guard{}
	g.host = newHost(&g.mu, ops, log)
	g.core = calls.New(g.host, name, calls.Nonce(rand.Uint64()), schemas)
	return g
}

func (g *guard) tick() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.core.Tick()
	if late, count := g.host.workers.runs.tick(); count != 0 {
		g.host.warnLate(late.Object, late.Op, count)
	}
}

// fail gives the cause before the member is closed for it, so that no caller sees another.
func (g *guard) fail(cause error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.failure = cause
}

func (g *guard) close(cause error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed, g.cause = true, cause
	g.core.Close()
	g.host.workers.close()
	g.changed.Raise()
}

// await waits, with the lock held, until the node is ready and ok holds.
func (g *guard) await(ctx context.Context, ok func() bool) error {
	for !g.closed && (!g.core.Ready() || !ok()) {
		switch {
		case ctx.Err() == nil:
			g.changed.Wait(ctx, &g.mu)
		case g.core.Ready():
			return fmt.Errorf("%w: too many of this member's calls are under way", context.Cause(ctx))
		default:
			return fmt.Errorf("%w: this member has not joined a group yet", context.Cause(ctx))
		}
	}
	return g.cause
}

func (g *guard) submit(ctx context.Context, call *calls.Call, p *pending) {
	p.open()
	g.mu.Lock()
	defer g.mu.Unlock()
	if err := g.await(ctx, func() bool { return g.pending < calls.MaxPending && g.bytes < maxPendingBytes }); err != nil {
		p.fail(notSent(err))
		return
	}
	own := &ownCall{g, p, call.Size()}
	g.pending, g.bytes = g.pending+1, g.bytes+own.size
	g.core.Submit(call, own)
}

// ownCall holds its share of the node's bounds until it is settled, even if nobody waits.
type ownCall struct {
	guard   *guard
	pending *pending
	size    int
}

func (c *ownCall) Settle(o calls.Outcome) {
	g := c.guard
	g.pending, g.bytes = g.pending-1, g.bytes-c.size
	if g.changed.Raise(); g.closed {
		c.pending.fail(outcomeUnknown(g.cause))
	} else {
		c.pending.Settle(o)
	}
}
