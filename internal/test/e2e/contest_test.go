//go:build linux

package e2e

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/linear"
	"github.com/urgc/urgc/uic"
)

// contest records what clients are told, and what careless ones would have believed: a
// holder that does not heed its deadline, and a proposer that takes silence for consent.
type contest struct {
	t     *testing.T
	key   uic.Key
	start time.Time

	grants, decided atomic.Int64
	clings          atomic.Bool // the next holder on the doomed host keeps its lock until clung is closed
	clinging, clung chan struct{}

	mu             sync.Mutex
	told, careless *linear.History
}

func (c *contest) now() time.Duration { return time.Since(c.start) }

func (c *contest) record(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
}

// run dials again whenever its session has ended.
func (c *contest) run(ctx context.Context, host *lab.Host, turn func(context.Context, *uic.Client) error) {
	for ctx.Err() == nil {
		var client *uic.Client
		err := host.Do(func() (err error) {
			client, err = uic.Dial(ctx, uic.ClientConfig{Key: c.key, SessionTimeout: time.Second})
			return err
		})
		for ; err == nil && ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
			if err = turn(ctx, client); !errors.Is(err, uic.ErrSessionExpired) {
				err = nil
			}
		}
		if client != nil {
			assert.NoError(c.t, client.Close())
		}
	}
}

func (c *contest) lock(ctx context.Context, client *uic.Client, doomed bool) error {
	call := linear.Span{From: c.now()}
	l, err := client.Lock(ctx, uic.LockOptions{Name: "x"})
	if call.To = c.now(); err != nil {
		return err
	}
	sure := call.To
	hold := func() {
		if now := c.now(); l.Err() == nil {
			sure = now
		}
		time.Sleep(time.Millisecond)
	}
	hold()
	if doomed && c.clings.Swap(false) {
		close(c.clinging)
		for l.Err() == nil {
			hold()
		}
		select {
		case <-c.clung:
		case <-ctx.Done():
		}
	}
	hold()
	c.record(func() {
		c.told.Held("x", call, uint64(l.Token()), sure)
		c.careless.Held("x", call, uint64(l.Token()), c.now())
	})
	c.grants.Inc()
	return l.Unlock(ctx)
}

func (c *contest) propose(ctx context.Context, client *uic.Client) error {
	ctx, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
	defer cancel()
	// Some go back to an early name, which must have outlasted all since.
	name, value := fmt.Sprint(c.decided.Load()/8>>rand.IntN(3)), fmt.Sprint(rand.Uint64())
	call := linear.Span{From: c.now()}
	d, err := client.Propose(ctx, name, []byte(value))
	call.To = c.now()
	c.record(func() {
		switch {
		case err == nil:
			c.told.Proposed(name, call, value, string(d.Value))
			c.careless.Proposed(name, call, value, string(d.Value))
			c.decided.Inc()
		case errors.Is(err, uic.ErrOutcomeUnknown):
			c.told.Proposed(name, linear.Span{From: call.From, To: linear.Never}, value, "")
			c.careless.Proposed(name, call, value, value)
		}
	})
	return err
}

func TestLocksAndConsensusAreLinearizable(t *testing.T) {
	slow(t)
	g := newDurable(t)
	members := g.up("abc")
	harness.AwaitView(members...)
	key, err := uic.ReadKeyFile(g.groupKey())
	require.NoError(t, err)
	c := &contest{t: t, key: key, start: time.Now(), told: linear.New(), careless: linear.New(), clinging: make(chan struct{}), clung: make(chan struct{})}
	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer func() { stop(); clients.Wait() }()
	for _, host := range []string{"a", "b", "d"} {
		clients.Go(func() {
			c.run(ctx, g.Host(host), func(ctx context.Context, client *uic.Client) error { return c.lock(ctx, client, host == "d") })
		})
		clients.Go(func() { c.run(ctx, g.Host(host), c.propose) })
	}
	progress := func(after string) {
		grants, decided := c.grants.Load(), c.decided.Load()
		harness.Await(t, "progress after "+after, func() bool { return c.grants.Load() > grants+10 && c.decided.Load() > decided+10 })
	}
	progress("the start")
	require.NoError(t, g.LAN.SetLoss(0.05))
	progress("loss")
	members[0].Pause()
	progress("a pause")
	members[0].Signal(syscall.SIGCONT)

	c.clings.Store(true)
	<-c.clinging
	require.NoError(t, g.LAN.Partition(g.LAN.Hosts[:2], g.LAN.Hosts[2:]))
	progress("a partition that cuts the holder off")
	close(c.clung)
	require.NoError(t, g.LAN.Heal())
	members[1].Kill()
	progress("a kill")
	harness.KillAll([]*harness.Process{members[0], members[2]})
	g.up("abc")
	progress("a kill of all")
	stop()
	clients.Wait()

	t.Logf("%d grants and %d decisions in %v", c.grants.Load(), c.decided.Load(), c.now())
	assert.NoError(t, c.told.CheckLocks())
	assert.NoError(t, c.told.CheckDecisions())
	assert.ErrorContains(t, c.careless.CheckLocks(), "not linearizable")
	assert.ErrorContains(t, c.careless.CheckDecisions(), "not linearizable")
}
