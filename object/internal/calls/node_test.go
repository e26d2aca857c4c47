package calls

import (
	"bytes"
	_ "embed"
	"encoding/hex"
	"io"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/object/internal/schedule"
	"github.com/urgc/urgc/object/internal/store"
)

// puppet is a member whose messages and jobs move only when a test moves them.
type puppet struct {
	*Node
	sent     [][]byte
	early    []bool
	jobs     []*Job
	outcomes []Outcome
	barrier  Serial
}

func (p *puppet) Send(data []byte, early bool) {
	p.sent, p.early = append(p.sent, data), append(p.early, early)
}
func (p *puppet) Run(j *Job)          { p.jobs = append(p.jobs, j) }
func (p *puppet) Settle(o Outcome)    { p.outcomes = append(p.outcomes, o) }
func (*puppet) Reply(Order, []byte)   {}
func (p *puppet) Barrier(upTo Serial) { p.barrier = upTo }
func (*puppet) Warn(error)            {}

func (p *puppet) last() []byte { return p.sent[len(p.sent)-1] }

// stage is a, which hosts x, and b, which hosts y and z. Both host all.
type stage struct {
	a, b  *puppet
	order Order
}

func newStage() *stage {
	s := &stage{a: &puppet{}, b: &puppet{}, order: 1}
	all := accounts("all", true)
	s.a.Node = New(s.a, "a", 1, []Schema{all, accounts("x", false)})
	s.b.Node = New(s.b, "b", 2, []Schema{all, accounts("y", false), accounts("z", false)})
	s.a.View(1, []string{"a", "b"})
	s.b.View(1, []string{"a", "b"})
	s.log(s.a, s.a.last())
	s.log(s.b, s.b.last())
	return s
}

func (s *stage) log(from *puppet, data []byte) {
	s.order++
	s.a.Message(s.order, from.name, data)
	s.b.Message(s.order, from.name, data)
}

func callOf(mode schedule.Mode, objects ...string) *Call {
	c := &Call{Need: len(objects)}
	for _, name := range objects {
		c.Legs = append(c.Legs, Leg{name, opNames[mode], []string{"k"}, []byte("arg")})
	}
	return c
}

func TestOnlyRequestsThatOneMemberOrdersGoEarly(t *testing.T) {
	s := newStage()
	s.a.early = nil
	for _, call := range []*Call{callOf(withdraw, "y"), callOf(withdraw, "y", "z"), callOf(withdraw, "all"), callOf(script, "y")} {
		s.a.Submit(call, s.a)
	}
	assert.Equal(t, []bool{true, false, false, false}, s.a.early)
}

func TestEarlyRequestWaitsOnlyForItsOwnObject(t *testing.T) {
	s := newStage()
	s.a.Submit(callOf(deposit, "x", "y"), s.a)
	ordered := s.a.last()
	for _, object := range []string{"y", "z"} {
		s.a.Submit(callOf(deposit, object), s.a)
	}
	s.b.Message(0, "a", s.a.sent[len(s.a.sent)-2])
	s.b.Message(0, "a", s.a.last())
	require.Len(t, s.b.jobs, 1)
	assert.Equal(t, "z", s.b.jobs[0].Object)
	s.log(s.a, ordered)
	require.Len(t, s.b.jobs, 3)
	assert.Equal(t, []class{classTransaction, classDirect}, []class{s.b.jobs[1].class, s.b.jobs[2].class})
}

// A client's write has been ordered, but has not reached a. Table 3 then holds the
// response to a read that conflicts with it, and no other.
func TestEarlyResponseWaitsOnlyForConflictingOperations(t *testing.T) {
	s := newStage()
	write := callOf(deposit, "y").Encode()
	s.b.Request(s.order+1, write)
	s.b.jobs[0].Finish(nil, nil)
	s.b.Message(s.order+2, "b", s.b.last())
	for _, key := range []string{"k", "other"} {
		read := callOf(balance, "y")
		read.Legs[0].Keys[0] = key
		s.a.Submit(read, s.a)
		s.a.Message(0, "a", s.a.last())
		s.b.Message(0, "a", s.a.last())
		s.b.jobs[len(s.b.jobs)-1].Finish([]byte(key), nil)
		s.a.Message(0, "b", s.b.last())
	}
	s.a.Passed(s.a.barrier)
	require.Len(t, s.a.outcomes, 1)
	assert.Equal(t, "other", string(s.a.outcomes[0].Answers[0].Result))
	s.a.Request(s.order+1, write)
	assert.Len(t, s.a.outcomes, 2)
}

func TestEarlyResponseCountsOnlyInAnEraThatIsShownToBeCurrent(t *testing.T) {
	s := newStage()
	read := func(order Order) {
		s.a.Message(0, "a", s.a.last())
		s.b.Message(0, "a", s.a.last())
		s.b.jobs[len(s.b.jobs)-1].Finish(nil, nil)
		s.a.Message(order, "b", s.b.last())
	}
	s.a.Submit(callOf(balance, "y"), s.a)
	first := s.a.barrier
	read(0)
	s.a.View(s.order+1, []string{"a", "b"})
	s.b.View(s.order+1, []string{"a", "b"})
	s.a.Passed(first)
	require.Empty(t, s.a.outcomes, "its era has ended")
	read(0)
	require.Len(t, s.a.outcomes, 1)

	s.a.Submit(callOf(balance, "y"), s.a)
	read(0)
	require.Len(t, s.a.outcomes, 1, "the barrier is older than the call")
	s.a.Passed(s.a.barrier)
	require.Len(t, s.a.outcomes, 2)

	s.a.Submit(callOf(balance, "y"), s.a)
	read(s.order + 2)
	assert.Len(t, s.a.outcomes, 3, "one that comes by the log needs no barrier")
}

func TestWriteIsConfirmedOnlyByTheLog(t *testing.T) {
	s := newStage()
	s.a.Submit(callOf(deposit, "y"), s.a)
	s.b.Message(0, "a", s.a.last())
	s.b.jobs[0].Put(store.Write{Row: store.Row{Table: "t", Key: "k"}})
	s.b.jobs[0].Finish(nil, nil)
	assert.False(t, s.b.early[len(s.b.early)-1])
	assert.Empty(t, s.b.runner.replicas["y"].rows)
	s.log(s.b, s.b.last())
	assert.Len(t, s.a.outcomes, 1)
	assert.Len(t, s.a.runner.replicas["y"].rows, 1)
}

func TestOpenTransactionsAreBounded(t *testing.T) {
	s := newStage()
	for range maxOpen + 1 {
		s.a.Submit(callOf(script, "y"), s.a)
		s.log(s.a, s.a.last())
	}
	require.Len(t, s.a.outcomes, 1)
	assert.Equal(t, Full, s.a.outcomes[0].Failure.Code)
}

func TestBacklogIsBounded(t *testing.T) {
	s := newStage()
	s.a.Submit(callOf(script, "all"), s.a)
	s.log(s.a, s.a.last())
	large := callOf(withdraw, "all")
	large.Legs[0].Arg = make([]byte, MaxValue-1)
	for range maxBacklogBytes/MaxValue + 1 {
		s.order++
		s.a.Request(s.order, large.Encode())
	}
	assert.False(t, s.a.Behind(), "to stop reading would keep the transaction open for ever")
	s.a.Tick()
	s.a.Message(s.order+1, "a", s.a.last())
	require.Len(t, s.a.outcomes, 1)
	assert.Equal(t, Full, s.a.outcomes[0].Failure.Code)
	s.a.jobs[0].Finish(nil, nil)
	assert.True(t, s.a.Behind())
	s.a.jobs[1].Finish(nil, nil)
	assert.False(t, s.a.Behind())
}

// recording plays a scene with every kind of message, and ends with a snapshot of it half done.
func recording() (all [][]byte) {
	s := newStage()
	s.a.Submit(callOf(script, "all", "y"), s.a)
	s.log(s.a, s.a.last())
	s.b.jobs[0].Put(store.Write{Row: store.Row{Table: "t", Key: "k"}, Action: store.Add, Value: store.FromNumber(1)})
	s.b.jobs[0].Finish([]byte("done"), nil)
	s.log(s.b, s.b.last())
	s.a.jobs[0].Call(callOf(withdraw, "all"), s.a)
	s.log(s.a, s.a.last())
	s.a.Submit(callOf(deposit, "all"), s.a)
	s.log(s.a, s.a.last())
	for range 2 {
		s.a.Tick()
	}
	s.a.Message(0, "a", s.a.last())
	s.a.Tick()
	s.a.post.announce(&message{kind: kindMuster})
	s.a.runner.replicas["x"].rows.Apply([]store.Write{{Row: store.Row{Table: "t", Key: "k"}, Value: []byte("v")}})
	var snapshot bytes.Buffer
	_ = s.a.Snapshot().Encode(&snapshot) // a buffer takes all
	outcome := Outcome{Answers: []Answer{{Failure: &Failure{Failed, "text", []string{"cause"}}}}}
	return append(slices.Concat(s.a.sent, s.b.sent), outcome.encode(), snapshot.Bytes())
}

// Logs and snapshots outlive a release, so what was once written must always be read alike.
func TestRecordedBytesStillDecode(t *testing.T) {
	lines := bytes.Fields(recorded)
	kinds := map[kind]bool{}
	for i, line := range lines {
		data, err := hex.DecodeString(string(line))
		require.NoError(t, err)
		var again bytes.Buffer
		switch i {
		case len(lines) - 1:
			image, err := DecodeImage(data)
			require.NoError(t, err)
			p := &puppet{}
			p.Node = New(p, "c", 3, nil)
			p.Restore(image)
			require.NoError(t, p.Snapshot().Encode(&again))
		case len(lines) - 2:
			outcome, err := DecodeOutcome(data, 1)
			require.NoError(t, err)
			again.Write(outcome.encode())
		default:
			m, err := decode(data)
			require.NoError(t, err)
			again.Write(m.encode())
			kinds[m.kind] = true
		}
		assert.Equal(t, data, again.Bytes())
	}
	assert.Len(t, kinds, int(kindAbort))
}

func FuzzDecoders(f *testing.F) {
	for _, data := range recording() {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = DecodeOutcome(data, 1)
		s := newStage()
		s.a.Submit(callOf(script, "all", "y"), s.a)
		s.log(s.a, s.a.last())
		s.a.jobs[0].Call(callOf(withdraw, "y"), s.a)
		s.log(s.b, data)
		s.a.Request(s.order+1, data)
		if image, err := DecodeImage(data); err == nil {
			s.a.Restore(image)
		}
		s.a.Tick()
		s.a.View(s.order+2, []string{"a"})
		for i := 0; i < len(s.a.jobs); i++ { //nolint:intrange // the list grows meanwhile
			s.a.jobs[i].Finish(nil, nil)
		}
		require.NoError(t, s.a.Snapshot().Encode(io.Discard))
	})
}

func TestCheckerRejectsAHalfDoneCall(t *testing.T) {
	r := &record{call: &Call{Legs: []Leg{{Arg: []byte("0")}, {Arg: []byte("1")}}, Need: 2}, outcome: &Outcome{Failure: Fail(Lost, "")}}
	_, err := r.reconcile([]act{{Task: 0}})
	assert.ErrorContains(t, err, "half done")
}

//go:embed testdata/recorded.txt
var recorded []byte

// 1. The first transaction holds p, and the second q. A plain call waits for q and r.
// 2. The first asks for r, and waits behind the plain call.
// 3. The second asks for p and q and passes the plain call, which so waits for the first.
// 4. The first asks for r again. The plain call goes behind both, which frees the earlier.
func TestPassingStartsWhatItFrees(t *testing.T) {
	s := newStage()
	on := func(mode schedule.Mode, keys ...string) *Call {
		return &Call{Legs: []Leg{{"all", opNames[mode], keys, nil}}, Need: 1}
	}
	s.a.Submit(on(script, "p"), s.a)
	s.log(s.a, s.a.last())
	s.a.Submit(on(script, "q"), s.a)
	s.log(s.a, s.a.last())
	first, second := s.a.jobs[0], s.a.jobs[1]
	s.a.Submit(on(withdraw, "q", "r"), s.a)
	s.log(s.a, s.a.last())
	first.Call(on(withdraw, "r"), s.a)
	s.log(s.a, s.a.last())
	second.Call(on(withdraw, "p", "q"), s.a)
	s.log(s.a, s.a.last())
	require.Len(t, s.a.jobs, 2)
	first.Call(on(withdraw, "r"), s.a)
	s.log(s.a, s.a.last())
	require.Len(t, s.a.jobs, 3)
	assert.Equal(t, []string{"r"}, s.a.jobs[2].Keys)
}
