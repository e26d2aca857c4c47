package sessions

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// scribe writes down what it hears, and answers or delivers as a call says.
type scribe struct {
	log   *builtin.Log
	heard string
}

func (s *scribe) Call(c *builtin.Call) {
	s.heard += fmt.Sprintf("call %d;", c.ID.Seq)
	if len(c.Subject) != 0 {
		s.log.Deliver(string(c.Subject), c.Data)
	} else if len(c.Data) != 0 {
		s.log.Answer(c.ID, c.Data)
	}
}

func (s *scribe) Cancel(id builtin.CallID)   { s.heard += fmt.Sprintf("cancel %d;", id.Seq) }
func (s *scribe) End(id wire.SessionID)      { s.heard += fmt.Sprintf("end %d;", id) }
func (s *scribe) Tick()                      { s.heard += fmt.Sprintf("tick %d;", s.log.Now()) }
func (s *scribe) Message(m *builtin.Message) { s.heard += fmt.Sprintf("%s at %d;", m.Subject, m.Order) }
func (s *scribe) Append(b []byte) []byte     { return codec.PutBytes(b, s.heard) }
func (s *scribe) Read(r *codec.Reader)       { s.heard = string(r.Bytes(1000)) }

func newScribeBench(t *testing.T) (*bench, *scribe) {
	was := specs
	t.Cleanup(func() { specs = was })
	specs = []builtin.Spec{{First: wire.OpLock, Last: wire.OpLock, New: func(l *builtin.Log) builtin.Machine { return &scribe{log: l} }}}
	b := newBench(t)
	return b, machine[*scribe](b.builtins, wire.OpLock)
}

func TestAMachineHearsEachEventOnce(t *testing.T) {
	b, m := newScribeBench(t)
	id := b.open(1)
	for _, op := range []wire.Op{
		{Seq: 1}, {Seq: 1}, {Seq: 3}, {Seq: 2, Data: []byte("now")}, {Seq: 3, Subject: []byte("/a"), Released: []wire.Seq{1, 2}},
		{Kind: wire.OpTick, Ticks: 1}, {Kind: wire.OpTick, Ticks: 1}, {Kind: wire.OpTick, Ticks: 2},
	} {
		if op.Session = id; op.Kind == 0 {
			op.Kind = wire.OpLock
		}
		b.apply(op)
	}
	assert.Equal(t, "call 1;call 2;cancel 1;call 3;/a at 1;tick 1;end 1;tick 2;", m.heard)
	assert.EqualValues(t, 1, b.order, "only what is delivered takes a number")
}

func TestAnswersTravelInTheCheckpoint(t *testing.T) {
	b, _ := newScribeBench(t)
	id := b.open(1)
	b.apply(wire.Op{Kind: wire.OpLock, Session: id, Seq: 1})
	b.apply(wire.Op{Kind: wire.OpLock, Session: id, Seq: 2, Data: []byte("now")})

	other := newBench(t)
	other.Restore(b.Table(), 0, false)
	require.NoError(t, other.Builtins().Read(b.Builtins().Append(nil)))
	answer := func(seq wire.Seq) string {
		note, settled := other.outcome(id, seq)
		if !settled {
			return "waits"
		}
		data, err := builtin.ReadAnswer(note.Data)
		require.NoError(t, err)
		return string(data)
	}
	assert.Equal(t, []string{"waits", "now"}, []string{answer(1), answer(2)})
	m := machine[*scribe](other.builtins, wire.OpLock)
	m.log.Answer(builtin.CallID{Session: id, Seq: 1}, []byte("later"))
	assert.Equal(t, "later", answer(1))
	assert.Equal(t, "call 1;call 2;", m.heard)
}

func TestNoCallIsRelayedBeforeTheFeatureIsOn(t *testing.T) {
	for _, on := range []wire.Features{0, wire.FeatureServices} {
		b := newBench(t)
		b.SetStatus(0, Status{View: 1, Serving: true, On: on})
		b.connect().Write((&wire.Op{Kind: wire.OpLock, Session: 1, Seq: 1}).AppendHead(nil), nil)
		b.exchange()
		assert.Equal(t, on != 0, len(b.Take()) != 0)
	}
}
