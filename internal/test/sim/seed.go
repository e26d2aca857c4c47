package sim

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

// Trial is one random run.
type Trial struct {
	Seed uint64
	// Size is the number of founders. If it is zero, the seed picks 1 to 9.
	Size  int
	Trace io.Writer
	// Clients puts clients and subscribers in every run, not only in one of four.
	Clients bool
	// Reads has members and clients read in every run, not only in one of five.
	Reads bool
	// Locks has clients take locks and propose values in every run, not only in one of eight.
	Locks bool
	// Jobs puts work queues in every run, not only in one of three with clients.
	Jobs bool
	// Durable gives the members disks in every run, not only in one of eight.
	Durable bool
	// FirstRelease gives no member any feature. Otherwise one run in four mixes releases.
	FirstRelease bool
	// Operator gives every run disks, and an operator who harms them. Otherwise half of those with disks have one.
	Operator bool
	// Mixed mixes releases in every run.
	Mixed bool
	// Narrow gives paths different sizes in every run, not only in one of three.
	Narrow bool
	// Early has members send early messages in every run, not only in one of three.
	Early bool
	// NoProbes leaves out probes and narrow paths, so that no change to them moves a seed's schedule.
	NoProbes bool
	// Slow lets a decision order one record, over a long path and onto slow disks.
	Slow bool
	// Churn has the widest paths, and changes their sizes as often as subruns come.
	Churn bool
	// Until, if set, makes a sweep go on until a failure mentions it.
	Until string
}

// Tally counts how often runs reached each situation, so that a test can show
// that they did.
type Tally map[string]int

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func (t Trial) hasClients() bool { return t.Clients || t.Jobs || t.Seed%4 == 0 }

func (t Trial) options() Options {
	r := rand.New(rand.NewPCG(t.Seed, 1))
	o := Options{
		Seed: t.Seed, Founders: pick(r, 1, 2, 3, 3, 3, 3, 4, 4, 5, 5, 5, 6, 7, 8, 9), Trace: t.Trace,
		MaxDatagram: pick(r, 512, 1472, 1472, 8972), Encrypted: r.IntN(4) == 0,
		SnapshotTakes: pick(r, 0, time.Millisecond, 300*time.Millisecond),
		Member: clag.Config{
			HasState:      r.IntN(2) == 0,
			ReceiveBuffer: pick(r, 32<<10, 208<<10, 4<<20),
			HistoryBytes:  pick(r, 0, 0, 64<<10),
			K:             pick(r, 0, 0, 0, 1, 2, 8),
			H:             pick(r, 0, 0, 0, 1, 4),
			Unpacked:      r.IntN(8) == 0,
			ExcludeAfter:  pick(r, 0, 500*time.Millisecond, 500*time.Millisecond),
			Grace:         pick(r, 0, 0, 20*time.Millisecond),
			MaxStall:      pick(r, 0, 0, 0, 200*time.Millisecond),
		},
	}
	o.Member.Replies = t.hasClients() && r.IntN(2) == 0
	o.NoProbes, o.Member.Reads = t.NoProbes, true
	o.Seeded = r.IntN(4) == 0
	o.NoMulticast = o.Seeded && r.IntN(4) == 0
	if t.Durable || t.Operator || t.Seed%16 == 3 || t.Seed%16 == 8 {
		o.Storage = randomStorage(r)
	}
	if t.Slow {
		o.Member.H, o.Member.Unpacked, o.SyncTakes = 1, true, 8*ms
	}
	if t.Churn {
		o.MaxDatagram = 8972
	}
	if t.Size != 0 {
		o.Founders = t.Size
	}
	if !t.FirstRelease {
		if o.Member.Features = wire.Supported; r.IntN(4) == 0 || t.Mixed {
			o.Releases = mixReleases(r, o.Founders)
		}
		o.Member.MinVoters = pick(r, 0, 0, 0, 1, o.Founders)
		o.Member.Early, o.Ordered = t.Early || t.Seed%3 == 1 && !t.NoProbes, []Host{Host(r.IntN(2 * o.Founders))}
	}
	return o
}

// Run plays the faults that the seed picks, then heals a majority, which must
// finish. The error is the first violation of a guarantee.
func (t Trial) Run() (tally Tally, err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("seed %d: panic: %v\n%s", t.Seed, r, debug.Stack())
		}
	}()
	w := New(t.options())
	w.Tracef("datagrams of %d, snapshots in %v, %+v, %+v", w.MaxDatagram, w.SnapshotTakes, w.Member, w.Storage)
	if t.Seed%3 == 0 {
		w.Refuses = hasEnded
	}
	s := newStorm(w)
	if t.Slow {
		w.LAN.Delay = 10 * ms
	}
	if t.hasClients() {
		crowd{s}.gather()
	}
	if t.Jobs || t.Seed%12 == 8 && !t.FirstRelease && !t.NoProbes {
		s.addJobs()
	}
	if t.Reads || t.Seed%5 == 2 && !t.FirstRelease && !t.NoProbes {
		s.addReaders()
	}
	if t.Locks || t.Seed%8 == 0 && !t.FirstRelease && !t.NoProbes {
		s.addContenders()
	}
	if w.Durable && !s.gentle {
		diskFaults{s}.add()
	}
	if w.Member.Early {
		processFaults{s}.addEarly()
	}
	var hands *operator
	if w.Durable && !s.gentle && !t.FirstRelease && (t.Operator || w.Chance(0.5)) {
		hands = s.addOperator()
	}
	paths := s.addSurveyor(t.Narrow || t.Churn, t.Churn)
	s.blow()
	paths.stop()
	if s.ending().finish(); hands != nil {
		hands.judge(s.tally["finished"] != 0)
	}
	paths.judge()
	crowd{s}.judgeClients()
	s.judgeContest()
	crowd{s}.judgeReads()
	s.employer.judge()
	for _, n := range w.Nodes {
		n.early.checkCauses()
		s.count(n)
	}
	return s.tally, w.Err()
}

func (s *storm) count(n *Node) {
	err, status := n.Entity.Err(), n.Status()
	for name, happened := range map[string]bool{
		"left":                         errors.Is(err, clag.ErrLeft),
		"excluded":                     errors.Is(err, clag.ErrExcluded),
		"lost history":                 errors.Is(err, clag.ErrHistoryLost),
		"removed":                      errors.Is(err, clag.ErrRemoved),
		"switched on in a mixed group": s.First != nil && n.Registry().Features != 0,
		"kept an absent voter":         n.Registry().ExtraViews != 0,
		"stalled":                      errors.Is(err, clag.ErrStalled),
		"name taken":                   errors.Is(err, clag.ErrNameTaken),
		"joined":                       n.Admitted() && !n.Entity.Resumed() && int(n.port) >= s.Founders,
		"passed a barrier":             n.passed != 0,
		"delivered early":              n.Ahead() != 0,
		"had what was never ordered":   n.early.misled,
		"restored":                     n.Restored(),
		"join started over":            status.Counters.Restarts != 0,
		"gave up a subrun":             status.Counters.Skips != 0,
		"recovered":                    status.Counters.Recoveries != 0,
		"fell back to unicast":         n.fellBack(),
		"ran with no multicast":        s.NoMulticast && n.Admitted(),
		"dropped damage":               n.link.Drops().Damaged != 0,
		"dropped a replay":             n.link.Drops().Replayed != 0,
		"replayed its log":             n.Entity.Resumed(),
		"dropped a torn write":         n.torn,
		"returned with no gap":         n.returned,
	} {
		if happened {
			s.tally[name]++
		}
	}
	// A short Grace lets the group overrun a member that loss has delayed.
	if s.gentle && s.Member.Grace == 0 && errors.Is(err, clag.ErrSuicide) && !(excuses{s}).outrun(n) {
		s.Fail(fmt.Errorf("%v was healthy: %w", n, err))
	}
	// Copies of a disk can write what contradicts the log. And one that went back to the
	// first release may be asked for part of its log by a member that has not seen it go.
	if status.Counters.Malformed != 0 && !s.copies.made && !(excuses{s}).wentBack(n) {
		s.Fail(fmt.Errorf("%v could not read a frame that a member wrote", n))
	}
}

// Sweep runs count seeds from t's on, on every processor, and stops after ten
// failures or at one that holds t.Until. Progress, if set, is told now and then how many are done.
func (t Trial) Sweep(count uint64, progress func(done uint64)) (Tally, []error) {
	const maxFailures, progressEvery = 10, 5000
	var (
		next     atomic.Uint64
		mu       sync.Mutex
		total    = Tally{}
		failures []error
		workers  sync.WaitGroup
	)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := next.Inc() - 1; i < count; i = next.Inc() - 1 {
				trial := t
				trial.Seed += i
				tally, err := trial.Run()
				mu.Lock()
				for name, n := range tally {
					total[name] += n
				}
				if total["runs"]++; progress != nil && total["runs"]%progressEvery == 0 {
					progress(uint64(total["runs"]))
				}
				if err != nil {
					if failures = append(failures, err); t.Until == "" && len(failures) >= maxFailures ||
						t.Until != "" && strings.Contains(err.Error(), t.Until) {
						next.Store(count)
					}
				}
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	return total, failures
}
