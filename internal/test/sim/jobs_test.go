package sim

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/wire"
)

func TestSeedsWithJobs(t *testing.T) {
	count := uint64(60)
	if testing.Short() {
		count = 5
	}
	for _, trial := range []Trial{{Seed: 1, Jobs: true}, {Seed: 1000, Jobs: true, Durable: true}} {
		tally, failures := trial.Sweep(count, nil)
		require.NoError(t, errors.Join(failures...), "replay with: go run ./internal/test/sim/simulate -jobs [-durable] -trace -seed N")
		for _, situation := range []string{"dealt a job again", "set a job aside", "a full queue refused", "all acknowledged"} {
			assert.True(t, testing.Short() || tally[situation] != 0, "no run reached: %s", situation)
		}
	}
}

func TestTheCheckerCatchesEachBrokenRuleOfJobs(t *testing.T) {
	if testing.Short() {
		t.Skip("each broken rule needs a build of its own")
	}
	const dir = "internal/client/jobs/"
	for verdict, m := range map[string]mutant{
		"is lost": {
			"forget the jobs of a worker that dies", dir + "machine.go",
			"m.setBack(q, j, WorkerLost)", "m.count(q, j, -1); m.waits.settle(j, q, Deleted)",
		},
		"confirmed before all": {"take one queue for all", dir + "machine.go", "c.Kind == OpPublishAll, len", "false, len"},
	} {
		t.Run(m.name, func(t *testing.T) {
			out, err := m.simulate(t, "-jobs", "-count", "2000", "-until", verdict)
			require.Error(t, err, "%s", out)
			require.Regexp(t, `FAIL: seed \d+ .*jobs: .*`+verdict, out)
		})
	}
}

// The queue is sixteen segments deep, and larger than both the history and the retention.
func TestADeepQueueAtMostDoublesWhatIsWritten(t *testing.T) {
	const size, count, segment = 4 << 10, 256, 64 << 10
	s, n := found(t, Options{
		Founders: 3, Member: clag.Config{Features: wire.Supported, HistoryBytes: 4 * segment},
		Storage: Storage{Durable: true, SyncTakes: ms / 10, SegmentSize: segment, Retain: 8 * segment},
	})
	q := &WorkQueue{Join: jobs.Join{Queue: "deep", Pattern: "/deep"}}
	first := s.Dial(time.Hour).Work(q, 1, time.Hour, 0)
	s.until(5*time.Second, "the queue is made", func() bool { return q.made })
	first.Leave()
	s.until(time.Second, "it has no worker", func() bool { return first.Ended })
	send := func(subject string, count int) {
		for range count {
			n[0].Publish(subject, size)
			s.Run(ms)
		}
		s.settle(10*time.Second, n...)
	}
	send("/deep", count)
	before := n[1].Disk.Written
	send("", 4*count)
	assert.Less(t, n[1].Disk.Written-before, int64(4*count*size*23/10))
	assert.Len(t, s.Live(), 3)

	for _, member := range n {
		member.PowerCut()
	}
	n = []*Node{s.Start(0), s.Start(1), s.Start(2)}
	s.Dial(time.Hour).Work(q, 64, time.Hour, 0)
	s.until(20*time.Second, "the jobs are done", func() bool { return n[0].Queue(q).Acked == count })
	require.Greater(t, uint64(n[0].Entity.DiskCondition().FirstEvent), q.After+count, "the jobs' own records must be gone")
	require.NoError(t, n[0].History().Jobs(&q.WorkQueue, n[0].Order()))
}

// A host with many workers dies. Their sessions end at about the same tick, and each would be dealt the job in turn.
func TestDeadWorkersDoNotUseUpAJobsTries(t *testing.T) {
	s, n := found(t, Options{Founders: 3, Member: clag.Config{Features: wire.Supported}})
	q := &WorkQueue{Join: jobs.Join{Queue: "q", Pattern: "/q"}}
	for range 8 {
		k := s.Dial(10*time.Second).Work(q, 1, time.Hour, 0)
		s.until(5*time.Second, "it has joined", func() bool { return k.ledger != nil })
	}
	for _, c := range s.Clients {
		c.Crash()
	}
	n[0].Publish("/q", 8)
	s.Run(15 * time.Second)
	assert.Zero(t, n[0].Queue(q).Aside)
	s.Dial(time.Hour).Work(q, 1, time.Hour, 0)
	s.until(5*time.Second, "the job is done", func() bool { return n[0].Queue(q).Acked == 1 })
	assert.Equal(t, uint64(2), q.Seen[0].Number)
}
