package sim

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/client/claim"
	"github.com/urgc/urgc/internal/client/decisions"
	"github.com/urgc/urgc/internal/client/locks"
	"github.com/urgc/urgc/internal/wire"
)

func (s script) caller(lifetime time.Duration) *Client {
	c := s.Dial(lifetime)
	s.until(20*time.Second, "the feature is on", c.CanCall)
	return c
}

func (s script) hold(t *Contest, c *Client, name string) *Claim {
	s.t.Helper()
	l := t.Lock(c, locks.Acquire, name)
	s.until(20*time.Second, "the grant", l.Granted)
	return l
}

func TestSeedsWithLocksAndConsensus(t *testing.T) {
	count := uint64(80)
	if testing.Short() {
		count = 10
	}
	tally, failures := Trial{Seed: 1 << 20, Locks: true}.Sweep(count, nil)
	require.NoError(t, errors.Join(failures...), "replay with: go run ./internal/test/sim/simulate -locks -trace -seed N")
	if !testing.Short() {
		assert.Positive(t, tally["lost a lock"])
		assert.Positive(t, tally["waited long for a lock"])
	}
}

func TestASeedThatForcesADiskWhichHasSeenNoLock(t *testing.T) {
	_, failures := Trial{Seed: 7006188, Operator: true, Locks: true, Jobs: true, Reads: true, Early: true}.Sweep(1, nil)
	require.NoError(t, errors.Join(failures...))
}

func TestTheCheckerCatchesBrokenLocksAndConsensus(t *testing.T) {
	if testing.Short() {
		t.Skip("each broken rule needs a build of its own")
	}
	for what, m := range map[string]mutant{
		"lock":     {"count the lease from the answer", "internal/client/claim/claim.go", "c.deadline = c.askedAt +", "c.deadline = now +"},
		"decision": {"decide again", "internal/client/decisions/table.go", "case found:", "case found && op.Verb != Suspect:"},
	} {
		t.Run(m.name, func(t *testing.T) {
			out, err := m.simulate(t, "-locks", "-count", "400", "-until", "not linearizable")
			require.Error(t, err, "%s", out)
			require.Regexp(t, `FAIL: seed \d+ .*the `+what+` .* is not linearizable`, out)
		})
	}
}

// Ticks that were held up reach the members in a bunch, and the holder is never heard again.
func TestNoStallOfTheGroupShortensALease(t *testing.T) {
	for stall := time.Duration(0); stall < 3*time.Second; stall += 130 * ms {
		o := Options{Founders: 3, Seed: uint64(stall)}
		o.Member.Features, o.Member.ExcludeAfter = wire.Supported, time.Minute
		s, n := found(t, o)
		s.Run(9 * time.Second) // until a new group grants locks
		contest, holder := s.Contest(), s.caller(time.Second)
		held := s.hold(contest, holder, "x")
		next := contest.Lock(s.caller(8*time.Second), locks.Acquire, "x")
		s.Run(s.UpTo(time.Second))
		s.OnFrame = func(_, _ *Node, frame []byte) bool { return wire.KindOf(frame) != wire.KindDecision }
		s.Run(stall)
		s.OnFrame = nil
		s.Run(s.UpTo(10 * ms))
		holder.Pause(time.Hour)
		s.until(10*time.Second, "the lock passes on", next.Granted)
		assert.Less(t, min(held.Deadline(), held.endedAt), next.span.To)
		s.settle(time.Second, n...)
		contest.Check()
	}
}

func TestLocksAndDecisionsOutlastATotalOutage(t *testing.T) {
	s, n := found(t, upToDateOnDisks(3))
	contest, patient, hasty := s.Contest(), s.caller(time.Minute), s.caller(time.Second)
	kept, lost := s.hold(contest, patient, "x"), s.hold(contest, hasty, "y")
	first, second := contest.Lock(hasty, locks.Acquire, "x"), contest.Lock(patient, locks.Acquire, "y")
	s.until(time.Second, "a decision", contest.Decide(patient, decisions.Propose, "name").Over)
	for _, member := range n {
		member.PowerCut()
	}
	s.Run(7 * time.Second)
	require.ErrorIs(t, lost.Err(), claim.ErrLost)
	for _, member := range n {
		s.Start(member.Host)
	}
	s.until(20*time.Second, "the lost lock passes on", second.Granted)
	s.until(time.Second, "the decision again", contest.Decide(hasty, decisions.Propose, "name").Over)
	s.Run(2 * time.Minute)
	require.NoError(t, kept.Err())
	require.False(t, first.Granted())
	kept.Unlock()
	s.until(time.Second, "the waiter has kept its place", first.Granted)
	contest.Check()
}

func TestALongSessionOutlastsItsLockAndHandsItBack(t *testing.T) {
	s, n := found(t, upToDateOnDisks(1))
	contest, patient := s.Contest(), s.caller(time.Hour)
	held, next := s.hold(contest, patient, "x"), contest.Lock(s.caller(time.Hour), locks.Acquire, "x")
	s.Run(time.Minute)
	require.NoError(t, held.Err())
	n[0].PowerCut()
	s.Run(claim.MaxLease)
	require.ErrorIs(t, held.Err(), claim.ErrLost)
	s.Start(0)
	s.until(10*time.Second, "the lock passes on", next.Granted)
	require.NoError(t, patient.CL.Err())
	contest.Check()
}

// These clients have no date, so this and the next show that the log alone is enough.
func TestTokensRisePastThoseThatARestoreHasLost(t *testing.T) {
	s, n := found(t, upToDateOnDisks(1))
	contest, old := s.Contest(), s.caller(5*time.Second)
	s.hold(contest, old, "x").Unlock()
	s.until(time.Second, "a decision", contest.Decide(old, decisions.Propose, "name").Over)
	backup := s.backup(n[0])
	lost := s.hold(contest, old, "x")
	s.loseAll()
	old.Pause(time.Hour)

	require.NoError(t, s.Restore(backup, 0))
	restored := s.Start(0)
	next := s.hold(contest, s.caller(time.Second), "x")
	assert.Greater(t, next.Token(), lost.Token())
	assert.Greater(t, next.span.To, lost.Deadline())
	count, _ := restored.Entity.Agent().Decisions().Size()
	assert.Equal(t, 1, count)
}

func TestTokensRisePastThoseThatAForceHasLost(t *testing.T) {
	o := Options{Founders: 3}
	o.Member.Features, o.Member.ExcludeAfter = wire.Supported, time.Minute
	s, n := found(t, o)
	contest, old := s.Contest(), s.caller(10*time.Second)
	s.hold(contest, old, "x").Unlock()
	s.Run(100 * ms)
	s.Partition(n[2])
	s.Run(5 * time.Second)
	lost := s.hold(contest, old, "x")
	n[0].Crash()
	n[1].Crash()
	old.Pause(time.Hour)
	s.Heal()

	require.NoError(t, n[2].Force())
	next := s.hold(contest, s.caller(time.Second), "x")
	assert.Greater(t, next.Token(), lost.Token())
	assert.Greater(t, next.span.To, lost.Deadline())
}

// Either of two is half of the view, which an ordinary change can remove too.
//
//  1. B asks to leave, saves its vote for that, and loses power before it hears that it is out.
//  2. A goes on alone, grants a lock, and is lost for good.
//  3. B still takes itself for a member, and is forced.
func TestTokensRisePastThoseThatTheOtherOfTwoHasGranted(t *testing.T) {
	s, n := found(t, upToDateOnDisks(2))
	contest, old := s.Contest(), s.caller(5*time.Second)
	s.hold(contest, old, "x").Unlock()
	s.Run(100 * ms)
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		var d wire.Decision
		if wire.KindOf(frame) == wire.KindDecision && d.Decode(frame) == nil && !d.Entry.Change.None() {
			s.OnFrame = func(from, _ *Node, _ []byte) bool { return from == n[1] }
		}
		return true
	}
	n[1].Leave()
	s.view(time.Second, n[0])
	n[1].PowerCut()
	s.OnFrame = nil
	s.say(n[0])
	lost := s.hold(contest, old, "x")
	n[0].PowerCut()
	old.Pause(time.Hour)

	survivor := s.Start(1)
	s.until(5*time.Second, "it misses the majority", func() bool { return !survivor.Entity.HasMajority() })
	require.NoError(t, survivor.Force())
	next := s.hold(contest, s.caller(time.Second), "x")
	assert.Greater(t, next.Token(), lost.Token())
	assert.Greater(t, next.span.To, lost.Deadline())
}
