//go:build linux

package guest

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/urgc/urgc/internal/test/soak/judge"
	"github.com/urgc/urgc/object"
	"github.com/urgc/urgc/tree"
	"github.com/urgc/urgc/uic"
)

// Clients are the names of the two guests that have no replicas.
var Clients = [2]string{"x", "y"}

// ClientWork is what each of them must keep doing.
var ClientWork = []judge.Workload{
	judge.Locks, judge.Proposals, judge.Broadcasts, judge.Published, judge.Worked, judge.Adds, judge.Reads, judge.Timers,
	judge.Executed, judge.Forwarded, judge.Backups, judge.Payments, judge.Plain, judge.Audits, judge.Crossed,
}

// dialer keeps a client of one group, and replaces it when its session has ended.
type dialer struct {
	config uic.ClientConfig
	mu     sync.Mutex
	client *uic.Client
}

func (d *dialer) get(ctx context.Context) (_ *uic.Client, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.client != nil && d.client.Err() != nil {
		_ = d.client.Close() // it has ended already
		d.client = nil
	}
	if d.client == nil {
		d.client, err = uic.Dial(ctx, d.config)
	}
	return d.client, err
}

func (d *dialer) call(ctx context.Context, data []byte) (uic.Confirm, error) {
	client, err := d.get(ctx)
	if err != nil {
		return uic.Confirm{}, err
	}
	return client.Request(ctx, uic.Message{Data: data})
}

func (d *dialer) read(ctx context.Context, query []byte) (uic.Confirm, error) {
	client, err := d.get(ctx)
	if err != nil {
		return uic.Confirm{}, err
	}
	return client.Read(ctx, query)
}

// visit uses every service from outside, until ctx ends.
func (g *guest) visit(ctx context.Context) {
	dial := func(group Group) *dialer { return &dialer{config: g.clientConfig(group)} }
	counter, dice, bank := dial(counting), dial(rolling), dial(banking)
	g.useBuiltins(ctx, dial(daemons))
	g.useCounter(ctx, counter.call, counter.read)
	g.useDice(ctx, dice.call, dice.read)
	g.useBank(ctx, func(ctx context.Context) (object.Caller, error) {
		client, err := bank.get(ctx)
		if err != nil {
			return nil, err
		}
		return object.Through(client), nil
	})
	site, channels := daemons, []string{everywhere}
	if g.Name != Clients[0] {
		site, channels = counting, append(channels, below)
	}
	g.useTree(ctx, func(ctx context.Context, name string) (*tree.Entity, error) {
		config := g.clientConfig(site)
		config.Name = name
		entity, err := tree.Dial(ctx, config)
		if errors.Is(err, uic.ErrConfig) {
			return nil, fmt.Errorf("%w: %s", uic.ErrNotSent, err.Error()) // a new group may be slow to become a site
		}
		return entity, err
	}, channels...)
	g.loops.Wait()
}
