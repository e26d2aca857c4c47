package uic_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

// strand takes the lock, some times over, for a client that then hears nothing more.
func (g *group) strand() *uic.Lock {
	g.t.Helper()
	client := g.dial()
	for range 5 {
		require.NoError(g.t, g.lock(client).Unlock(g.ctx))
	}
	held := g.lock(client)
	g.net.Partition([]*transport.Endpoint{client.Endpoint})
	return held
}

// succeeds takes the lock in a group that knows nothing of its last holder.
func (g *group) succeeds(old *uic.Lock) {
	g.t.Helper()
	require.NoError(g.t, old.Err(), "the case is past")
	next := g.lock(g.dial())
	require.ErrorIs(g.t, old.Err(), uic.ErrLockLost, "two hold the lock")
	assert.Greater(g.t, next.Token(), old.Token())
	assert.Less(g.t, next.Token(), uic.FencingToken(1<<53), "JSON would round it")
}

// alone starts a as the only founder, on a directory.
func (g *group) alone(dir string) *node {
	g.t.Helper()
	return g.found("a", func(c *uic.Config) { c.DataDir = dir })[0].read()
}

// lose ends a group, whose order the next need not go on with.
func (g *group) lose(nodes ...*node) {
	closeAll(g.t, nodes...)
	g.checkOrder()
	g.nodes = nil
}

func (g *group) restore(backup []byte) *node {
	g.t.Helper()
	dir := g.t.TempDir()
	_, err := uic.Restore(uic.Config{Name: "a", Peers: []string{"a"}, DataDir: dir}, bytes.NewReader(backup))
	require.NoError(g.t, err)
	return g.alone(dir)
}

func TestALockOutlastsAGroupWithoutDisks(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		nodes := g.plain("a,b,c")
		old := g.strand()
		g.lose(nodes...)
		a := g.plain("a,b,c")[0]
		_, err := a.Lock(g.ctx, uic.LockOptions{Name: "x", NoWait: true})
		require.ErrorIs(t, err, uic.ErrLocked)
		require.ErrorContains(t, err, "has just been founded")
		_, err = a.Lock(soonOver(t), uic.LockOptions{Name: "x"})
		require.ErrorContains(t, err, "has just been founded")
		g.succeeds(old)
	})
}

// The new group has never heard of the old holder, and so not of its timeout either.
func TestALockOutlastsItsGroupWhateverTheTimeouts(t *testing.T) {
	for _, timeouts := range [][2]time.Duration{{10 * time.Second, time.Second}, {30 * time.Second, 0}, {time.Hour, time.Hour}} {
		t.Run(fmt.Sprint(timeouts), func(t *testing.T) {
			inBubble(t, func(t *testing.T, g *group) {
				dial := func(timeout time.Duration) *outsider {
					return g.dial(func(c *uic.ClientConfig) { c.SessionTimeout = timeout })
				}
				nodes := g.plain("a")
				holder := dial(timeouts[0])
				old := g.lock(holder)
				g.net.Partition([]*transport.Endpoint{holder.Endpoint})
				g.lose(nodes...)
				g.plain("a")
				require.NoError(t, old.Err(), "the case is past")
				g.lock(dial(timeouts[1]))
				require.ErrorIs(t, old.Err(), uic.ErrLockLost, "two hold the lock")
			})
		})
	}
}

// A force must not put tokens ahead of the date, which is all that the next founding has.
func TestTokensRiseThroughAForceAndThenAFounding(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		nodes := g.plain("a,b,c")
		require.NoError(t, g.lock(nodes[0]).Unlock(g.ctx))
		closeAll(t, nodes[1:]...)
		g.until("a is forced", func() bool { return nodes[0].ForceNewGroup() == nil })
		old := g.strand()
		g.lose(nodes[0])
		g.plain("a,b,c")
		g.succeeds(old)
	})
}

func TestOnlyAYoungGroupWithoutDisksDelaysItsFirstLock(t *testing.T) {
	for name, found := range map[string]func(*group){
		"on disks": func(g *group) { g.three(g.durable()) },
		"idle":     func(g *group) { g.three(); time.Sleep(11 * time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, g *group) {
				found(g)
				_, err := g.dial().Lock(g.ctx, uic.LockOptions{Name: "x", NoWait: true})
				require.NoError(t, err)
			})
		})
	}
}

func TestALockOutlastsABackupFromBeforeThereWereLocks(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		dir := t.TempDir()
		uic.PlayRelease(t, 0)
		a := g.alone(dir)
		a.say("old")
		backup := a.backup()
		g.lose(a)
		uic.PlayRelease(t, wire.Supported)
		a = g.alone(dir)
		old := g.strand()
		g.lose(a)
		g.restore(backup)
		g.succeeds(old)
	})
}

func TestALockOutlastsASecondRestoreOfOneBackup(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.alone(t.TempDir())
		require.NoError(t, g.lock(a).Unlock(g.ctx))
		backup := a.backup()
		g.lose(a)
		a = g.restore(backup)
		old := g.strand()
		g.lose(a)
		g.restore(backup)
		g.succeeds(old)
	})
}

// To remove one of two is no sign of a force, since a leave does the same.
func TestALockOutlastsTheForceOfOneOfTwo(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		disk, before := g.durable(), filepath.Join(t.TempDir(), "b")
		nodes := g.found("a,b", disk)
		a, b := nodes[0].read(), nodes[1].read()
		require.NoError(t, g.lock(a).Unlock(g.ctx))
		g.level(a, b)
		require.NoError(t, b.Close())
		cfg := uic.Config{Name: "b"}
		disk(&cfg)
		require.NoError(t, os.CopyFS(before, os.DirFS(cfg.DataDir)))
		b = g.open("b", disk).read()
		g.level(a, b)
		require.NoError(t, b.Leave(g.ctx))
		old := g.strand()
		g.lose(a, b)

		b = g.open("b", func(c *uic.Config) { c.DataDir = before }).read()
		g.until("b is forced", func() bool { return b.ForceNewGroup() == nil })
		g.succeeds(old)
	})
}

func TestAMemberThatLeavesPassesItsLocksOn(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, _, c := g.three()
		held := g.lock(c)
		turn := g.queueUp(a, a, uic.LockOptions{Name: "x"})
		start := time.Now()
		left := g.begin(func() error { return c.Leave(g.ctx) })
		<-turn
		require.ErrorIs(t, held.Err(), uic.ErrLockLost)
		assert.Less(t, time.Since(start), time.Second)
		require.NoError(t, <-left)
	})
}

func TestAMemberThatLeavesIsDealtNoMore(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three()
		queue := uic.SubscribeOptions{Pattern: "/jobs/*", Queue: "turns"}
		stays := g.subscribe(b, queue).read()
		g.subscribe(c, queue).read()
		quits := g.work(c, uic.WorkOptions{})
		a.publish("/jobs/a", "held")
		quits.next("held", 1)
		require.NoError(t, c.Leave(g.ctx))

		start := time.Now()
		g.work(a, uic.WorkOptions{}).next("held", 2)
		assert.Less(t, time.Since(start), time.Second)
		a.publish("/jobs/a", "1")
		assert.Equal(t, []string{"held", "1", "2"}, textsOf(stays.upTo(a.publish("/jobs/a", "2"))))
	})
}
