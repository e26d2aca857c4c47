package sessions

import (
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/decisions"
	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/client/locks"
	"github.com/urgc/urgc/internal/wire"
)

// machineRig drives the machines with no sessions, so that any call can come from anybody.
type machineRig struct {
	*builtin.Set
	seq wire.Seq
}

func newMachineRig() *machineRig {
	return &machineRig{Set: builtin.NewSet(specs, func(builtin.CallID) {})}
}

func (r *machineRig) call(session wire.SessionID, kind wire.OpKind, data []byte) builtin.CallID {
	r.seq++
	id := builtin.CallID{Session: session, Seq: r.seq}
	r.Call(builtin.Call{ID: id, Kind: kind, Sender: "c", Data: data})
	return id
}

func (r *machineRig) lock(session wire.SessionID, op locks.Op) builtin.CallID {
	return r.call(session, wire.OpLock, op.Append(nil))
}

// decide releases its call at once, and returns the refusal.
func (r *machineRig) decide(op decisions.Op) error {
	id := r.call(1, wire.OpDecide, op.Append(nil))
	defer r.Release(id)
	return r.refusal(id)
}

func (r *machineRig) refusal(id builtin.CallID) error {
	reply, _ := r.Reply(id)
	_, err := builtin.ReadAnswer(reply)
	return err
}

func (r *machineRig) waits(id builtin.CallID) bool {
	reply, ours := r.Reply(id)
	return ours && len(reply) == 0
}

func TestAFullTableOfLocksRefusesAndDropsNothing(t *testing.T) {
	r := newMachineRig()
	var waiter builtin.CallID
	for i := range locks.MaxClaims {
		waiter = r.lock(1, locks.Op{Verb: locks.Acquire, Name: fmt.Sprint(i / 2), Ticket: locks.Ticket(i)})
	}
	for _, op := range []locks.Op{{Verb: locks.Acquire, Name: "0"}, {Verb: locks.Try, Name: "new"}, {Verb: locks.Watch, Name: "new"}} {
		require.ErrorIs(t, r.refusal(r.lock(2, op)), builtin.ErrFull)
	}
	require.True(t, r.waits(waiter))
	last := locks.Op{Verb: locks.Release, Name: fmt.Sprint(locks.MaxClaims/2 - 1), Ticket: locks.MaxClaims - 2}
	r.lock(2, last)
	require.True(t, r.waits(waiter), "a ticket counts only in its own session")
	r.lock(1, last)
	require.NoError(t, r.refusal(waiter))
	require.NoError(t, r.refusal(r.lock(2, locks.Op{Verb: locks.Try, Name: "new"})))
	r.End(1)
	assert.Equal(t, locks.Counts{Held: 1, Claims: 1}, machine[*locks.Table](r.Set, wire.OpLock).Counts())
}

func TestALockSkipsAWaiterThatEndsWithItsHolder(t *testing.T) {
	b := newBench(t)
	for _, lifetime := range []wire.Ticks{0, 0, 9} {
		b.apply(wire.Op{Kind: wire.OpLock, Session: b.open(lifetime), Seq: 1, Data: (&locks.Op{Verb: locks.Acquire, Name: "x"}).Append(nil)})
	}
	b.apply(wire.Op{Kind: wire.OpTick, Ticks: 1})
	assert.Equal(t, []locks.Info{{Name: "x", Holder: locks.Holder{Token: 2, Sender: "c"}}}, b.Locks().List())
}

// An operator's command is no session's, and may be the first thing after a checkpoint.
func TestAJoinerDealsARetriedJobWithTheSameDeadline(t *testing.T) {
	b := newBench(t)
	worker := b.open(100)
	join := jobs.Join{Queue: "q", Pattern: "/q", Window: 1, Timeout: 1000, Settings: jobs.Settings{Tries: 1}}
	fail := jobs.Report{Worker: 1, Runs: []jobs.Run{{Verdict: jobs.Fail, First: 1, Count: 1}}}
	b.apply(wire.Op{Kind: jobs.OpJoin, Session: worker, Seq: 1, Data: join.Append(nil)})
	b.apply(wire.Op{Kind: wire.OpRequest, Session: worker, Seq: 2, Subject: []byte("/q")})
	b.apply(wire.Op{Kind: jobs.OpReport, Session: worker, Seq: 3, Data: fail.Append(nil)})
	for tick := range wire.Ticks(10) {
		b.apply(wire.Op{Kind: wire.OpTick, Ticks: tick + 1})
	}
	joiner := newBench(t)
	joiner.Restore(b.Table(), b.order, true)
	require.NoError(t, joiner.Builtins().Read(slices.Concat(b.Builtins().Append(nil), slices.Concat(b.SharedState()...))))
	for _, member := range []*bench{b, joiner} {
		count, _ := member.Jobs().Run(&jobs.Command{Verb: jobs.Retry, Queue: "q"})
		require.Equal(t, 1, count)
	}
	assert.Equal(t, slices.Concat(b.SharedState()...), slices.Concat(joiner.SharedState()...))
}

func TestAFullTableOfDecisionsRefusesAndDropsNothing(t *testing.T) {
	for size, fit := range map[int]int{0: decisions.MaxDecisions, decisions.MaxValue - 5: decisions.MaxBytes / decisions.MaxValue} {
		r, value := newMachineRig(), make([]byte, size)
		for i := range fit {
			if err := r.decide(decisions.Op{Verb: decisions.Propose, Name: fmt.Sprintf("%05d", i), Value: value}); err != nil {
				t.Fatal(err)
			}
		}
		another := decisions.Op{Verb: decisions.Propose, Name: "new"}
		require.ErrorIs(t, r.decide(another), builtin.ErrFull)
		require.NoError(t, r.decide(decisions.Op{Verb: decisions.Propose, Name: "00000"}), "what is decided can still be learned")
		count, _ := machine[*decisions.Table](r.Set, wire.OpDecide).Size()
		assert.Equal(t, fit, count)
		require.NoError(t, r.decide(decisions.Op{Verb: decisions.Forget, Name: "00000"}))
		require.NoError(t, r.decide(another))
	}
}

func TestAProposalThatCannotBeAnsweredDecidesNothing(t *testing.T) {
	r := newMachineRig()
	op := decisions.Op{Verb: decisions.Propose, Name: "x", Value: make([]byte, decisions.MaxValue)}
	var unread builtin.CallID
	for range builtin.MaxAnswerBytes/decisions.MaxValue - 1 {
		unread = r.call(1, wire.OpDecide, op.Append(nil))
	}
	op.Name = "y"
	require.ErrorIs(t, r.decide(op), builtin.ErrFull)
	count, _ := machine[*decisions.Table](r.Set, wire.OpDecide).Size()
	assert.Equal(t, 1, count)
	r.Release(unread)
	assert.NoError(t, r.decide(op))
}

func busyRig() *machineRig {
	r := newMachineRig()
	for session := range wire.SessionID(2) {
		r.lock(session+1, locks.Op{Verb: locks.Acquire, Name: "x", Embargo: 5, Value: "v"})
	}
	r.lock(1, locks.Op{Verb: locks.Watch, Name: "x", Known: 1})
	r.call(1, wire.OpBroadcast, (&decisions.Op{Verb: decisions.Propose, Name: "1", Value: []byte("v")}).Append(nil))
	r.call(2, wire.OpDecide, (&decisions.Op{Verb: decisions.Await, Name: "@c/2"}).Append(nil))
	return r
}

// Whatever a call says, a member that takes up the checkpoint goes on as the others do.
func FuzzBuiltinCalls(f *testing.F) {
	f.Add(byte(0), (&locks.Op{Verb: locks.Release, Name: "x"}).Append(nil))
	f.Add(byte(0), (&locks.Op{Verb: locks.Watch, Name: "y"}).Append(nil))
	f.Add(byte(1), (&decisions.Op{Verb: decisions.Suspect, Name: "@c/2"}).Append(nil))
	f.Add(byte(2), (&decisions.Op{Verb: decisions.Forget, Name: "1"}).Append(nil))
	f.Add(byte(3), busyRig().Append(nil))
	f.Fuzz(func(t *testing.T, kind byte, data []byte) {
		_ = newMachineRig().Read(data) // it need only not panic
		r, joiner := busyRig(), newMachineRig()
		r.call(1, wire.OpLock+wire.OpKind(kind%4), data)
		require.NoError(t, joiner.Read(r.Append(nil)))
		for session := range wire.SessionID(3) {
			r.End(session)
			joiner.End(session)
			require.Equal(t, r.Append(nil), joiner.Append(nil))
			require.Equal(t, machine[*locks.Table](r.Set, wire.OpLock).Counts(), machine[*locks.Table](joiner.Set, wire.OpLock).Counts())
		}
	})
}
