package mixed

import (
	"bytes"
	"context"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

// rig is one network in virtual time. Unlike uictest it starts members that never get ready.
type rig struct {
	*testing.T
	ctx   context.Context
	net   *transport.Network
	key   uic.Key
	peers []string
	dir   string // empty for members without disks
	hook  func()

	mu  sync.Mutex
	log strings.Builder
}

func run(t *testing.T, name string, test func(*rig)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
			defer cancel()
			r := &rig{T: t, ctx: ctx, net: transport.NewNetwork(transport.NetworkOptions{}), key: uic.NewKey(), peers: []string{"a", "b"}, hook: func() {}}
			t.Cleanup(func() {
				if t.Failed() {
					t.Log(r.log.String())
				}
			})
			test(r)
		})
	})
}

func each(t *testing.T, test func(r *rig, name string)) {
	for name := range programs {
		run(t, name, func(r *rig) { test(r, name) })
	}
}

func eachPair(t *testing.T, test func(r *rig, one, other string)) {
	for one := range programs {
		for other := range programs {
			if one != other {
				run(t, one+" and "+other, func(r *rig) { test(r, one, other) })
			}
		}
	}
}

func (r *rig) Write(line []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(line)
}

func (r *rig) until(what string, holds func() bool) {
	r.Helper()
	for ; !holds(); time.Sleep(50 * time.Millisecond) {
		require.NoError(r, r.ctx.Err(), "never: %s", what)
	}
}

func (r *rig) logs(text string) {
	r.Helper()
	r.until(text, func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return strings.Contains(r.log.String(), text)
	})
}

func (r *rig) config(name string) uic.Config {
	cfg := uic.Config{Name: name, Peers: r.peers, Key: r.key, Transport: r.net.Attach(), Logger: slog.New(slog.NewTextHandler(r, nil))}
	if r.dir != "" {
		cfg.DataDir, cfg.RetainBytes = filepath.Join(r.dir, name), 1<<20
	}
	return cfg
}

func (r *rig) start(program, name string) node {
	r.Helper()
	n, err := programs[program].start(r.config(name), func() { r.hook() })
	require.NoError(r, err)
	r.Cleanup(func() { crash(n) })
	return n
}

func crash(nodes ...node) {
	for _, n := range nodes {
		_, _ = n.Member().Close(), n.Wait()
	}
}

func (r *rig) found(program string) (nodes []node) {
	r.Helper()
	for _, name := range r.peers {
		nodes = append(nodes, r.start(program, name))
	}
	for _, n := range nodes {
		require.NoError(r, n.Ready(r.ctx))
	}
	return nodes
}

// plain starts a member that has no service.
func (r *rig) plain(name string) *uic.Member {
	r.Helper()
	m, err := uic.Open(r.config(name))
	require.NoError(r, err)
	r.Cleanup(func() { assert.NoError(r, m.Close()) })
	go m.Indications(r.ctx)(func(uic.Indication, error) bool { return true })
	return m
}

func (r *rig) add(program string) (int, error) {
	client, err := uic.Dial(r.ctx, uic.ClientConfig{Key: r.key, Transport: r.net.Attach()})
	if err != nil {
		return 0, err
	}
	defer client.Close()
	return programs[program].add(r.ctx, client)
}

func (r *rig) counts(program string, want ...int) {
	r.Helper()
	for _, n := range want {
		got, err := r.add(program)
		require.NoError(r, err)
		require.Equal(r, n, got)
	}
}

func TestFoundersOfDifferentPackagesNameEachOther(t *testing.T) {
	eachPair(t, func(r *rig, one, other string) {
		a, b := r.start(one, "a"), r.start(other, "b")
		time.Sleep(3 * time.Second)
		for _, n := range []node{a, b} {
			require.Zero(r, n.Member().Status().Order)
			require.Contains(r, n.Member().Status().WaitReason, "would apply the log differently")
		}
		r.logs("members=[a]")
		r.logs("members=[b]")
		crash(b)
		r.start(one, "b")
		r.counts(one, 1)
	})
}

func TestAPlainFounderIsNamedAndAPlainJoinerIsHarmless(t *testing.T) {
	each(t, func(r *rig, name string) {
		a, b := r.start(name, "a"), r.plain("b")
		if name == "uic" {
			r.logs("others confirm with an empty reply") // the first release let it found
			return
		}
		r.logs("would apply the log differently")
		require.NoError(r, b.Close())
		r.start(name, "b")
		r.counts(name, 1)
		c := r.plain("c")
		r.until("c has joined", func() bool { return len(c.Status().Members) == 3 })
		r.counts(name, 2, 3, 4, 5)
		for _, m := range a.Member().Status().Members {
			assert.Empty(r, m.Differs)
		}
	})
}

func TestAJoinerOfAnotherPackageIsRefused(t *testing.T) {
	eachPair(t, func(r *rig, one, other string) {
		r.found(one)
		r.counts(one, 1)
		c := r.start(other, "c")
		require.Error(r, c.Ready(r.ctx))
		require.ErrorIs(r, c.Wait(), uic.ErrConfig)
		require.Regexp(r, "group runs package "+one+".* this member package "+other, c.Wait().Error())
		r.counts(one, 2)
	})
}

func TestADirectoryOfAnotherPackageIsRefusedAndKept(t *testing.T) {
	eachPair(t, func(r *rig, one, other string) {
		r.dir = r.TempDir()
		nodes := r.found(one)
		r.counts(one, 1)
		crash(nodes...)
		for _, n := range []node{r.start(other, "a"), r.start(other, "b")} {
			require.Error(r, n.Ready(r.ctx))
			require.ErrorIs(r, n.Wait(), uic.ErrConfig)
		}
		r.found(one)
		r.counts(one, 2)
	})
}

// A log with no snapshot is anybody's to replay.
func TestReplicasOfOneLogNameEachOther(t *testing.T) {
	run(t, "", func(r *rig) {
		r.dir = r.TempDir()
		a, b := r.plain("a"), r.plain("b")
		_, err := a.Request(r.ctx, uic.Message{})
		require.NoError(r, err)
		require.NoError(r, a.Close())
		require.NoError(r, b.Close())
		r.start("uic", "a")
		r.start("primary", "b")
		r.logs("members apply the log differently")
	})
}

func TestABackupRestores(t *testing.T) {
	each(t, func(r *rig, name string) {
		r.dir = r.TempDir()
		nodes := r.found(name)
		r.counts(name, 1, 2, 3)
		_, err := nodes[1].Member().Barrier(r.ctx)
		require.NoError(r, err)
		var backup bytes.Buffer
		require.NoError(r, nodes[1].Member().Backup(r.ctx, &backup))
		r.counts(name, 4)
		crash(nodes...)
		// An old name stands for another member, and the old primary's is gone.
		r.dir, r.peers = r.TempDir(), []string{"b", "x"}
		_, err = uic.Restore(r.config("x"), &backup)
		require.NoError(r, err)
		nodes = r.found(name)
		r.counts(name, 4, 5)
		require.NoError(r, nodes[1].Member().Leave(r.ctx))
		r.counts(name, 6)
	})
}

func TestStopFromInsideReturnsAndSaysWhy(t *testing.T) {
	each(t, func(r *rig, name string) {
		r.peers = []string{"a"}
		a, stopped := r.found(name)[0], make(chan error, 1)
		r.hook = func() { stopped <- a.Stop() }
		_, _ = r.add(name) // the reply may not get out
		require.Len(r, stopped, 1)
		require.ErrorContains(r, <-stopped, "waited for itself")
		require.NoError(r, a.Wait())
	})
}

func TestCodeThatHangsIsLogged(t *testing.T) {
	each(t, func(r *rig, name string) {
		r.peers = []string{"a"}
		r.found(name)
		r.hook = func() { time.Sleep(8 * time.Second) }
		r.counts(name, 1, 2)
		r.mu.Lock()
		require.NotContains(r, r.log.String(), "WARN")
		r.mu.Unlock()
		r.hook = func() { time.Sleep(13 * time.Second) }
		r.counts(name, 3)
		r.logs(map[string]string{"uic": "has lasted 10 s", "primary": "holds up all the others", "object": "object=counter operation=add"}[name])
	})
}

func TestADurableReplicaThatStopsPassesItsLocksOn(t *testing.T) {
	each(t, func(r *rig, name string) {
		r.dir, r.peers = r.TempDir(), []string{"a", "b", "c"}
		nodes := r.found(name)
		_, err := nodes[0].Member().Lock(r.ctx, uic.LockOptions{Name: "x"})
		require.NoError(r, err)
		require.NoError(r, nodes[0].Stop())
		_, err = nodes[1].Member().Lock(r.ctx, uic.LockOptions{Name: "x", NoWait: true})
		require.NoError(r, err)
	})
}

func TestAPlainMemberKeepsWhatTheReplicaOfItsDirectoryNeeds(t *testing.T) {
	each(t, func(r *rig, name string) {
		r.dir, r.peers = r.TempDir(), []string{"a"}
		a := r.found(name)[0]
		r.counts(name, 1)
		crash(a)
		plain := r.plain("a")
		r.logs("has a service's snapshot")
		const fillers = 48 // over twice what is retained
		for range fillers {
			_, err := plain.Request(r.ctx, uic.Message{Data: make([]byte, 48<<10)})
			require.NoError(r, err)
		}
		time.Sleep(time.Second)
		require.NoError(r, plain.Close())
		replica := r.found(name)[0]
		// They are requests to the two counters, and no calls to the object.
		r.counts(name, map[string]int{"uic": 2 + fillers, "primary": 2 + fillers, "object": 2}[name])
		r.logs("the log grows past")
		r.until("retention works again", func() bool {
			_, err := replica.Member().Request(r.ctx, uic.Message{Data: make([]byte, 48<<10)})
			require.NoError(r, err)
			return replica.Member().Status().Disk.Oldest > fillers
		})
	})
}
