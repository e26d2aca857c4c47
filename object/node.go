package object

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/urgc/urgc/object/internal/calls"
	"github.com/urgc/urgc/uic"
)

// maxPendingBytes bounds the arguments of a member's calls under way, but for the call that fills it.
const maxPendingBytes = 16 << 20

// Node is a member of a group that serves objects, and the Caller of its program's
// calls. Its methods may be called from any goroutine, but not from an operation.
type Node struct {
	replica *uic.Replica
	done    chan struct{}
	err     error // set before done is closed

	mu      sync.Mutex // guards the core, its host and the rest
	core    *calls.Node
	host    *host
	closed  bool
	failure error // why this member cannot follow the log
	pending int
	bytes   int
	changed chan struct{} // closed when a call may be able to start; made on demand
}

// Serve runs a member that hosts the objects until ctx ends. Every member of the group must
// be run by Serve or Start, even one that hosts nothing. Each keeps the state of all
// objects, so an object outlives its hosts.
//
// As with uic.Serve, a member that starts late or loses its place gets the state from
// another, and a DataDir makes it durable. Serve sets State, Replies, Rejoin and Early.
func Serve(ctx context.Context, cfg uic.Config, objects ...Object) error {
	n, err := Start(cfg, objects...)
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
	case <-n.done:
	}
	return n.Stop()
}

// Start is Serve in the background, with a handle. It returns at once.
func Start(cfg uic.Config, objects ...Object) (*Node, error) {
	schemas, ops, err := declare(objects)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", uic.ErrConfig, err)
	}
	n := &Node{done: make(chan struct{})}
	n.host = newHost(&n.mu, ops, cmp.Or(cfg.Logger, slog.Default()).With("member", cfg.Name))
	var nonce [8]byte
	_, _ = rand.Read(nonce[:]) // it never fails
	n.core = calls.New(n.host, cfg.Name, calls.Nonce(binary.BigEndian.Uint64(nonce[:])), schemas)
	cfg.Early = true
	if n.replica, err = uic.Start(cfg, service{n}); err != nil {
		return nil, err
	}
	go n.run()
	return n, nil
}

func declare(objects []Object) (schemas []calls.Schema, ops operations, err error) {
	if len(objects) > calls.MaxObjects {
		return nil, nil, fmt.Errorf("there are %d objects, and at most %d fit: use keys within one", len(objects), calls.MaxObjects)
	}
	ops = operations{}
	for _, o := range objects {
		schema, err := o.schema()
		if err != nil {
			return nil, nil, fmt.Errorf("object %q: %w", o.Name, err)
		}
		if ops[o.Name] != nil {
			return nil, nil, fmt.Errorf("two objects are named %q", o.Name)
		}
		schemas, ops[o.Name] = append(schemas, schema), map[string]Operation{}
		for i, op := range schema.Ops {
			ops[o.Name][op.Name] = o.Ops[i]
		}
	}
	return schemas, ops, nil
}

// Member is the node's member, for Status, Backup and the like. To close it is to crash the node.
func (n *Node) Member() *uic.Member { return n.replica.Member() }

// Ready waits until the node has caught up with a majority, and the group knows what it
// hosts. Calls wait for that by themselves.
func (n *Node) Ready(ctx context.Context) error {
	err := n.replica.Ready(ctx)
	n.mu.Lock()
	defer n.mu.Unlock()
	if err != nil {
		return cmp.Or(n.failure, err)
	}
	return n.await(ctx, func() bool { return true })
}

// Stop leaves the group, or with a DataDir keeps its place for a restart, and then is Wait.
func (n *Node) Stop() error {
	_ = n.replica.Stop() // Wait has the error
	return n.Wait()
}

// Done is closed once the node has stopped and its operations have returned.
func (n *Node) Done() <-chan struct{} { return n.done }

// Wait waits for Done. It returns nil if the program has stopped the node or closed its
// member, and otherwise the cause.
func (n *Node) Wait() error {
	<-n.done
	return n.err
}

func (n *Node) run() {
	defer close(n.done)
	m := n.Member()
	var helpers sync.WaitGroup
	helpers.Go(func() { n.host.outbox.run(m) })
	helpers.Go(func() { n.host.replies.run(m, n.host.log) })
	n.tick(m)
	n.mu.Lock()
	n.closed = true
	n.core.Close()
	n.host.close()
	n.notify()
	n.mu.Unlock()
	n.err = cmp.Or(n.failure, n.replica.Wait())
	helpers.Wait()
	n.host.workers.wait()
}

// tick runs until the member has stopped.
func (n *Node) tick(m *uic.Member) {
	ticker := time.NewTicker(calls.TickEvery)
	defer ticker.Stop()
	for {
		select {
		case <-m.Done():
			return
		case err := <-n.host.workers.stuck:
			n.mu.Lock()
			n.failure = err
			n.mu.Unlock()
			_ = m.Close() // the failure is the news
			return
		case <-ticker.C:
			n.mu.Lock()
			n.core.Tick()
			n.mu.Unlock()
		}
	}
}

// await waits, with the lock held, until the node is ready and ok holds.
func (n *Node) await(ctx context.Context, ok func() bool) error {
	for !n.closed && (!n.core.Ready() || !ok()) {
		if n.changed == nil {
			n.changed = make(chan struct{})
		}
		changed, why := n.changed, "too many of this member's calls are under way"
		if !n.core.Ready() {
			why = "this member has not joined a group yet"
		}
		n.mu.Unlock()
		select {
		case <-changed:
			n.mu.Lock()
		case <-ctx.Done():
			n.mu.Lock()
			return fmt.Errorf("%w: %s", context.Cause(ctx), why)
		}
	}
	if n.closed {
		return cmp.Or(n.failure, n.Member().Err())
	}
	return nil
}

func (n *Node) notify() {
	if n.changed != nil {
		close(n.changed)
		n.changed = nil
	}
}

func (n *Node) start(ctx context.Context, call *calls.Call, p *pending, _ bool) {
	p.open()
	n.mu.Lock()
	defer n.mu.Unlock()
	if err := n.await(ctx, func() bool { return n.pending < calls.MaxPending && n.bytes < maxPendingBytes }); err != nil {
		p.fail(notSent(err))
		return
	}
	own := &ownCall{n, p, call.Size()}
	n.pending, n.bytes = n.pending+1, n.bytes+own.size
	n.core.Submit(call, own)
}

// ownCall holds its share of the node's bounds until it is settled, even if nobody waits.
type ownCall struct {
	node    *Node
	pending *pending
	size    int
}

func (c *ownCall) Settle(o calls.Outcome) {
	n := c.node
	n.pending, n.bytes = n.pending-1, n.bytes-c.size
	if n.notify(); n.closed {
		c.pending.fail(outcomeUnknown(cmp.Or(n.failure, n.Member().Err())))
	} else {
		c.pending.Settle(o)
	}
}
