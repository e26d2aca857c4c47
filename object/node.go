package object

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/object/internal/calls"
	"github.com/urgc/urgc/uic"
)

// Node is a member of a group that serves objects, and the Caller of its program's
// calls. Its methods may be called from any goroutine, but not from an operation.
type Node struct {
	replica *uic.Replica
	machine *guard
	done    chan struct{}
	err     error // set before done is closed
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
	_ = n.replica.Stop() // Wait has the error
	return n.Wait()
}

// Start is Serve in the background, with a handle. It returns at once.
func Start(cfg uic.Config, objects ...Object) (*Node, error) {
	schemas, ops, err := declare(objects)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", uic.ErrConfig, err)
	}
	n := &Node{machine: newGuard(cfg.Name, schemas, ops, cmp.Or(cfg.Logger, slog.Default()).With("member", cfg.Name)), done: make(chan struct{})}
	cfg.Early = true
	if n.replica, err = uic.Start(cfg, service{n.machine}); err != nil {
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
	err, g := n.replica.Ready(ctx), n.machine
	g.mu.Lock()
	defer g.mu.Unlock()
	if err != nil {
		return cmp.Or(g.failure, err)
	}
	return g.await(ctx, func() bool { return true })
}

// Stop leaves the group, or with a DataDir keeps its place for a restart, and then is Wait.
// But it gives an error if an operation, which may be its caller, has not returned 10 s later.
func (n *Node) Stop() error {
	_ = n.replica.Stop() // done has the error
	if wake.AfterRunning(n.done, longRun) {
		return errors.New("the member has stopped, but an operation has not returned: it must when Tx.Context ends, " +
			"and one that has called Stop waited for itself, so hand that to a goroutine")
	}
	return n.err
}

// Done is closed once the node has stopped and its operations have returned.
func (n *Node) Done() <-chan struct{} { return n.done }

// Wait waits for Done. It returns nil if the program has stopped the node or closed its
// member, and otherwise the cause.
func (n *Node) Wait() error {
	<-n.done
	return n.err
}

func (n *Node) start(ctx context.Context, call *calls.Call, p *pending, _ bool) {
	n.machine.submit(ctx, call, p)
}

func (n *Node) run() {
	defer close(n.done)
	m, g := n.Member(), n.machine
	var helpers sync.WaitGroup
	helpers.Go(func() { g.host.outbox.run(m) })
	helpers.Go(func() { g.host.replies.run(m, g.host.log) })
	helpers.Go(func() { g.host.barrier.run(m, g.core.Passed) })
	failure := n.tick()
	if failure != nil {
		g.fail(failure)
		_ = m.Close() // the failure is the news
	}
	g.close(cmp.Or(failure, m.Err()))
	n.err = cmp.Or(failure, n.replica.Wait())
	helpers.Wait()
	g.host.workers.wait()
}

// tick runs until the member has stopped, or returns why it cannot follow the log.
func (n *Node) tick() error {
	ticker := time.NewTicker(calls.TickEvery)
	defer ticker.Stop()
	for {
		select {
		case <-n.Member().Done():
			return nil
		case err := <-n.machine.host.workers.stuck:
			return err
		case <-ticker.C:
			n.machine.tick()
		}
	}
}
