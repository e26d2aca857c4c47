package mixed

import (
	"flag"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

var store = flag.Bool("store", false, "write the directories that testdata lacks")

// stored gives the rig a copy of a directory that a release has written. Fill has run twice
// on it, so that a snapshot and a checkpoint hold one half, and the log's records the other.
func (r *rig) stored(name string, start func() node, fill func(n node, half string)) node {
	r.Helper()
	kept := filepath.Join("testdata", "services2", name)
	r.dir, r.peers = r.TempDir(), []string{"a"}
	if _, err := os.Stat(kept); err != nil && *store {
		for _, half := range []string{"first", "second"} {
			n := start()
			require.NoError(r, n.Ready(r.ctx))
			time.Sleep(time.Second)
			if fill(n, half); half == "first" {
				r.bringOnSnapshot(n)
			}
			crash(n)
		}
		require.NoError(r, os.CopyFS(kept, os.DirFS(filepath.Join(r.dir, "a"))))
		r.dir = r.TempDir()
	}
	require.NoError(r, os.CopyFS(filepath.Join(r.dir, "a"), os.DirFS(kept)))
	n := start()
	require.NoError(r, n.Ready(r.ctx))
	return n
}

// bringOnSnapshot sends one large message, which a counter counts.
func (r *rig) bringOnSnapshot(n node) {
	r.Helper()
	_, err := n.Member().Request(r.ctx, uic.Message{Data: make([]byte, 300<<10)})
	require.NoError(r, err)
	time.Sleep(2 * time.Second)
	states, err := filepath.Glob(filepath.Join(r.dir, "a", "*.state"))
	require.NoError(r, err)
	require.Greater(r, filepath.Base(states[len(states)-1]), "000000000002.state", "that is the initial state")
}

func TestEachPackageOpensWhatItHasStored(t *testing.T) {
	each(t, func(r *rig, name string) {
		r.stored(name, func() node { return r.start(name, "a") }, func(node, string) {
			_, err := r.add(name)
			require.NoError(r, err)
		})
		r.counts(name, map[string]int{"uic": 4, "primary": 4, "object": 3}[name])
	})
}

// alarms sets a timer for each message, and counts a hundred when that expires.
type alarms struct {
	counter
	clock *uic.Clock
}

func (a *alarms) UseClock(clock *uic.Clock)              { a.clock = clock }
func (a *alarms) Expire(string, func(uic.Order, []byte)) { a.n += 100 }

func (a *alarms) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	if a.counter.Apply(ind, reply); ind.Kind == uic.KindMessage && a.clock.Set(strconv.Itoa(a.n), time.Minute) != nil {
		a.n = -1
	}
}

func TestTheBuiltInServicesOpenWhatTheyHaveStored(t *testing.T) {
	run(t, "", func(r *rig) {
		queue := uic.WorkOptions{Queue: "q", Pattern: "/job", InFlight: 2}
		start := func() node {
			n, err := uic.Start(r.config("a"), &alarms{counter: counter{hook: func() {}}})
			require.NoError(r, err)
			r.Cleanup(func() { crash(n) })
			return n
		}
		m := r.stored("builtin", start, func(n node, half string) {
			m := n.Member()
			_, err := m.Propose(r.ctx, half, []byte(half))
			require.NoError(r, err)
			_, err = m.Lock(r.ctx, uic.LockOptions{Name: half, Value: half})
			require.NoError(r, err)
			worker, err := m.Work(r.ctx, queue)
			require.NoError(r, err)
			require.NoError(r, worker.Leave(r.ctx))
			for _, msg := range []uic.Message{{Subject: "/job", Data: []byte(half)}, {Early: true}} {
				_, err = m.Request(r.ctx, msg)
				require.NoError(r, err)
			}
		}).Member()

		locks := m.Locks()
		require.Len(r, locks, 2)
		for i, half := range []string{"first", "second"} {
			decision, err := m.Decided(r.ctx, half)
			require.NoError(r, err)
			assert.Equal(r, half, string(decision.Value))
			assert.Equal(r, half, locks[i].Holder.Value)
		}
		lock, err := m.Lock(r.ctx, uic.LockOptions{Name: "third"})
		require.NoError(r, err)
		assert.Greater(r, lock.Token(), locks[1].Holder.Token)

		worker, err := m.Work(r.ctx, queue)
		require.NoError(r, err)
		var jobs []string
		for job, err := range worker.Jobs(r.ctx) {
			require.NoError(r, err)
			job.Ack()
			if jobs = append(jobs, string(job.Data)); len(jobs) == 2 {
				break
			}
		}
		assert.ElementsMatch(r, []string{"first", "second"}, jobs)

		time.Sleep(70 * time.Second)
		r.counts("uic", 5+5*100+1)
	})
}
