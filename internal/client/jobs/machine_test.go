package jobs

import (
	"bytes"
	"encoding/hex"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// rig is a machine on a log that a test writes. Each tick is a second.
type rig struct {
	*Machine
	t     testing.TB
	set   *builtin.Set
	now   wire.Ticks
	order wire.Order
	seq   wire.Seq
}

func newRig(t testing.TB) *rig {
	r := &rig{t: t}
	r.set = builtin.NewSet([]builtin.Spec{{First: OpJoin, Last: OpPublishAll, New: func(l *builtin.Log) builtin.Machine {
		r.Machine = New(l, time.Second, func(wire.SessionID) bool { return false })
		return r.Machine
	}}}, func(builtin.CallID) {})
	return r
}

func (r *rig) state() []byte { return slices.Concat(r.Share()...) }

// call is session 1's. Its outcome is zero while it waits.
func (r *rig) call(kind wire.OpKind, subject string, data []byte) (o Outcome) {
	r.seq++
	id := builtin.CallID{Session: 1, Seq: r.seq}
	if m := r.set.Call(builtin.Call{ID: id, Kind: kind, Sender: "s", Subject: []byte(subject), Data: data}); m != nil {
		r.deliver(subject, data)
	}
	if reply, _ := r.set.Reply(id); len(reply) != 0 && reply[0] == 0 {
		require.NoError(r.t, o.Decode(reply[1:]))
	}
	return o
}

func (r *rig) tryJoin(j Join) Outcome {
	if j.Queue == "" {
		j.Queue = "q"
	}
	j.Pattern, j.Window, j.Timeout = "/"+j.Queue+"/**", max(j.Window, 1), 2000
	return r.call(OpJoin, "", j.Append(nil))
}

func (r *rig) join(j Join) *Worker {
	o := r.tryJoin(j)
	require.NoError(r.t, o.Err())
	w, _ := r.Worker(o.Worker)
	return w
}

func (r *rig) deliver(subject string, data []byte) {
	r.order++
	r.set.Advance(r.now, r.order)
	r.set.Message(builtin.Message{Order: r.order, Sender: "s", Subject: subject, Data: data})
}

func (r *rig) offer(subject string, data []byte) Problem {
	o := r.Admit("s", []byte(subject), data)
	if o.Problem == 0 {
		r.deliver(subject, data)
	}
	return o.Problem
}

// send makes a job of each letter.
func (r *rig) send(letters string) {
	for _, c := range []byte(letters) {
		require.Zero(r.t, r.offer("/q", []byte{c}))
	}
}

func (r *rig) wait(ticks int) {
	for range ticks {
		r.now++
		r.set.Advance(r.now, r.order)
		r.set.Tick()
	}
}

// settle gives one verdict on all that a worker holds.
func (r *rig) settle(w *Worker, v Verdict) {
	report := Report{Worker: w.ID, Runs: []Run{{v, w.deals[0].Number, int(w.dealt-w.deals[0].Number) + 1}}}
	require.NoError(r.t, r.call(OpReport, "", report.Append(nil)).Err())
}

// hands shows the workers' jobs, with ? for one that is overdue.
func hands(workers ...*Worker) string {
	var all []string
	for _, w := range workers {
		hand := ""
		for _, d := range w.After(0) {
			if j, _, _ := first(d.Record); len(d.Record) == 0 {
				hand += "?"
			} else {
				hand += string(j.Data)
			}
		}
		all = append(all, hand)
	}
	return strings.Join(all, "|")
}

func TestEachPolicyChoosesItsWorkers(t *testing.T) {
	for policy, want := range map[Policy][2]string{
		RoundRobin: {"ad|be|cf", "g|be|cf"},
		LeastCost:  {"|ac|bd", "|ef|bd"},
		Sorted:     {"ab||", "cd||"},
	} {
		r := newRig(t)
		var w []*Worker
		for _, cost := range []uint64{5, 1, 1} {
			w = append(w, r.join(Join{Settings: Settings{Policy: policy}, Window: 2, Cost: cost}))
		}
		r.send("abcdefg")
		assert.Equal(t, want[0], hands(w...))
		r.settle(w[slices.IndexFunc(w, func(w *Worker) bool { return len(w.deals) != 0 })], Ack)
		assert.Equal(t, want[1], hands(w...))
	}
}

func TestAShorterRetryDelayHoldsForTheJobsThatWait(t *testing.T) {
	r := newRig(t)
	w := r.join(Join{Settings: Settings{Policy: Sorted, Delay: MillisOf(time.Hour)}, Window: 4})
	r.send("a")
	r.settle(w, Fail)
	r.join(Join{Settings: Settings{Delay: 1000}})
	r.send("b")
	r.settle(w, Fail)
	r.wait(1)
	assert.Empty(t, hands(w))
	r.wait(1)
	assert.Equal(t, "ab", hands(w))
}

func TestAWorkerThatHangsIsPassedOverUntilItSpeaks(t *testing.T) {
	r := newRig(t)
	stuck, other := r.join(Join{Settings: Settings{Policy: Sorted}, Window: 4}), r.join(Join{Window: 4})
	r.send("a")
	r.wait(2)
	assert.Equal(t, "a|", hands(stuck, other), "the first tick may come at once")
	r.wait(1)
	r.send("b")
	assert.Equal(t, "?|ab", hands(stuck, other))
	r.settle(stuck, Ack)
	r.send("c")
	assert.Equal(t, "c|ab", hands(stuck, other))
	assert.Zero(t, r.Status()[0].Acked, "a late word counts for nothing")
}

func TestAWorkerHoldsFewLargeJobs(t *testing.T) {
	r := newRig(t)
	w := r.join(Join{Window: 100})
	for range 6 {
		require.Zero(t, r.offer("/q", make([]byte, MaxWindowBytes/4)))
	}
	assert.Len(t, w.deals, 4)
}

func TestEveryTableRefusesAtItsBound(t *testing.T) {
	r, large := newRig(t), make([]byte, MaxQueueBytes/4-1000)
	for _, name := range []string{"a", "b", "c"} {
		r.join(Join{Queue: name})
	}
	for range 4 {
		require.Zero(t, r.offer("/a", large))
	}
	assert.Equal(t, QueueFull, r.offer("/a", large))
	for range 4 {
		require.Zero(t, r.offer("/b", large))
	}
	assert.Equal(t, GroupFull, r.offer("/c", large))
	r.Run(&Command{Verb: Delete, Queue: "a"})
	assert.Zero(t, r.offer("/c", large))

	r = newRig(t)
	for i := range MaxQueues {
		r.join(Join{Queue: "q" + strings.Repeat("q", i%16) + string(rune('a'+i/16))})
	}
	assert.Equal(t, ManyQueues, r.tryJoin(Join{}).Problem)

	for window, most := range map[int]int{1: MaxWorkers, MaxWindow: MaxWindows / MaxWindow} {
		r = newRig(t)
		for range most {
			r.join(Join{Window: window})
		}
		assert.Equal(t, ManyWorkers, r.tryJoin(Join{}).Problem)
	}

	for range MaxWaits {
		r.call(OpPublishAll, "/q", nil)
	}
	assert.Equal(t, ManyWaits, r.call(OpPublishAll, "/q", nil).Problem)
	r.set.Release(builtin.CallID{Session: 1, Seq: r.seq - 1})
	assert.Zero(t, r.call(OpPublishAll, "/q", nil), "a publisher that gives up makes room")
}

// busyRig has a job in every state, and a publisher that waits.
func busyRig(t testing.TB) *rig {
	r := newRig(t)
	w := r.join(Join{Settings: Settings{Policy: Sorted, Tries: 2, MaxJobs: 5}})
	r.send("a")
	r.settle(w, Fail)
	r.wait(2)
	r.settle(w, Fail)
	r.send("bc")
	r.wait(3)
	r.join(Join{})
	r.call(OpPublishAll, "/q", []byte("d"))
	r.settle(r.queues[0].workers[1], Fail)
	r.send("e")
	require.Equal(t, QueueFull, r.offer("/q", nil))
	return r
}

// Checkpoints on disk hold these bytes, so every later release must read them.
const recordedState = "02010171052f712f2a2a0302e80705020004010100001a0400000100000173022f7101640500000000000173022f7101651a0100020001020173022f710161" +
	"0200020001000173022f710162020101d00f00010300010305000201d00f000102000102080d0300000000000173022f710163010401050101"

func TestTheStateKeepsItsEncoding(t *testing.T) {
	r := busyRig(t)
	require.Equal(t, recordedState, hex.EncodeToString(r.state()))
	other := newRig(t)
	other.now, other.order = r.now, r.order
	reader := codec.Reader{Rest: r.state()}
	other.Read(&reader)
	require.NoError(t, reader.Err())
	require.Equal(t, r.Status(), other.Status())
	for _, each := range []*rig{r, other} {
		each.wait(10)
		each.Run(&Command{Verb: Retry, Queue: "q"})
		each.join(Join{Window: 9})
	}
	assert.Equal(t, r.state(), other.state())
}

func TestTheOperationsKeepTheirEncodings(t *testing.T) {
	for want, got := range map[string][]byte{
		"0171022f6102030405060708":     (&Join{"q", "/a", Settings{LeastCost, 3, 4, 5}, 6, 7, 8}).Append(nil),
		"01020101010304":               (&Report{Worker: 1, Stop: true, Begun: 2, Runs: []Run{{Fail, 3, 4}}}).Append(nil),
		"c801020000000000000003017104": (&Command{Retry, 3, "q", 4}).Append(nil),
		"0101710203":                   Outcome{QueueFull, "q", 2, 3}.Append(nil),
	} {
		assert.Equal(t, want, hex.EncodeToString(got))
	}
}

func TestACheckpointSharesADeepQueueAndOutlastsIt(t *testing.T) {
	r := newRig(t)
	w := r.join(Join{Settings: Settings{Tries: 1}, Window: MaxWindow})
	for r.offer("/q", bytes.Repeat([]byte{byte(r.order)}, 1000)) == 0 {
	}
	r.settle(w, Fail)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	parts := r.Share()
	runtime.ReadMemStats(&after)
	require.Greater(t, parts.Size(), int64(MaxQueueBytes*9/10))
	assert.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(parts.Size()/16))

	whole := slices.Concat(parts...)
	r.Run(&Command{Verb: Drop, Queue: "q", Order: 7})
	r.Run(&Command{Verb: Retry, Queue: "q"})
	for len(w.deals) != 0 {
		r.settle(w, Ack)
		r.offer("/q", nil)
		if r.Status()[0].Waiting == 0 {
			r.settle(w, Ack)
		}
	}
	assert.Zero(t, r.bytes)
	read := make([]byte, len(whole))
	_, err := parts.ReadAt(read[:99_999], 0)
	require.NoError(t, err)
	_, err = parts.ReadAt(read[99_999:], 99_999)
	require.NoError(t, err)
	assert.True(t, bytes.Equal(whole, read), "the shared bytes have changed")
}

func TestAJobThatIsDoneAtOnceAllocatesNextToNothing(t *testing.T) {
	r, data := newRig(t), make([]byte, 64)
	w := r.join(Join{})
	assert.Zero(t, testing.AllocsPerRun(1000, func() {
		r.deliver("/q", data)
		r.report = Report{Worker: w.ID, Runs: append(r.report.Runs[:0], Run{Ack, w.dealt, 1})}
		r.Machine.settle(1, &r.report)
	}))
}

func FuzzDecoders(f *testing.F) {
	f.Add(busyRig(f).state(), (&Report{Worker: 2, Stop: true, Runs: []Run{{Ack, 1, 2}, {Fail, 2, 9}}}).Append(nil))
	f.Add([]byte{}, (&Join{Queue: "q", Pattern: "/q", Window: 1}).Append(nil))
	f.Fuzz(func(t *testing.T, state, op []byte) {
		r, reader := newRig(t), codec.Reader{Rest: state}
		if r.Read(&reader); reader.Err() != nil {
			r = busyRig(t)
		}
		for kind := OpJoin; kind <= OpPublishAll; kind++ {
			r.call(kind, "/q", op)
			r.wait(1)
		}
		if c := new(Command); c.Decode(op) == nil {
			r.Run(c)
		}
		_, _ = new(Job).Decode(op)
		_ = new(Outcome).Decode(op)
		other := newRig(t)
		reader = codec.Reader{Rest: r.state()}
		other.Read(&reader)
		require.NoError(t, reader.Err())
		require.Equal(t, r.Status(), other.Status())
	})
}

// Each of these was sent while the queues had room. All together would make a checkpoint
// that no member can read.
func TestEarlyMessagesOverfillTheQueuesOnlySoFar(t *testing.T) {
	r := newRig(t)
	for i := range 32 {
		j := Join{Queue: strings.Repeat("q", i+1), Pattern: "/**", Window: 1, Timeout: 2000}
		require.NoError(t, r.call(OpJoin, "", j.Append(nil)).Err())
	}
	data := make([]byte, 1<<20)
	require.Zero(t, r.Room("s", "/a", len(data)).Problem)
	for range 17 {
		r.deliver("/a", data)
	}
	assert.Greater(t, r.bytes, MaxBytes)
	assert.Less(t, r.Share().Size(), int64(wire.MaxBuiltin))
	for _, q := range r.queues {
		assert.Equal(t, 17, q.jobs+int(q.totals.Refused))
		assert.Equal(t, r.queues[0].jobs, q.jobs)
		assert.True(t, q.full)
	}
}
