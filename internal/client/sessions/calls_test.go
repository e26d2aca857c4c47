package sessions

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/client/pipe"
	"github.com/urgc/urgc/internal/wire"
)

func TestOnlyPatientRequestsWaitForCompany(t *testing.T) {
	b := newBench(t)
	patient, hurried := b.connect(), b.connect()
	patient.Slack, patient.Header.Crowded = pipe.MaxSlack, true
	send := func(p *pipe.Pipe, session wire.SessionID, seq wire.Seq) {
		for _, each := range b.clients {
			each.Probe(0) // so that nothing is left unacknowledged
		}
		b.exchange()
		op := request(session, seq, 1)
		p.Write(op.AppendHead(nil), op.Data)
		b.exchange()
	}
	send(patient, 1, 1)
	one := len(b.Take())
	require.NotZero(t, one, "the first after a pause goes at once")

	send(patient, 1, 2)
	assert.Empty(t, b.Take())
	send(hurried, 2, 1)
	assert.Len(t, b.Take(), 2*one)

	send(patient, 1, 3)
	assert.Empty(t, b.Take())
	assert.Equal(t, Gather, b.relay.dueAt())
	b.SetStatus(Gather, b.status)
	assert.Len(t, b.Take(), one)
}

func TestAKeyedReplyGoesWithItsReceipt(t *testing.T) {
	b := newBench(t)
	id := b.open(10)
	b.apply(wire.Op{Kind: wire.OpOnce, Session: id, Seq: 1, Key: wire.KeyHash{1}})
	b.Reply(Saved{Order: 1, Data: []byte("kept")}, false)
	b.apply(wire.Op{Kind: wire.OpClose, Session: id})
	for i := range uint64(wire.MaxReceipts) {
		require.Len(t, b.byOrder, 1)
		b.Claim(&wire.Once{Key: wire.KeyHash{2, i}}, wire.Order(i+1))
	}
	assert.Empty(t, b.byOrder)
	assert.Zero(t, b.replies.bytes)
}

func TestReadsAreBoundedAndGoWithTheirPipe(t *testing.T) {
	b := newBench(t)
	b.offered = true
	g := b.conns.accept(0, pipeName{client: 1})
	q := &querier{reads: &b.reads}
	g.role = q
	for seq := range wire.Seq(wire.MaxCalls) {
		require.NoError(t, q.query(g, &wire.Op{Kind: wire.OpRead, Seq: seq + 1}))
	}
	require.Error(t, q.query(g, &wire.Op{Kind: wire.OpRead}))
	assert.False(t, b.HasReads(1), "they have no round yet")
	b.HoldReads(func() wire.Round { return 2 })
	assert.Empty(t, b.TakeReads(nil, 1))

	reads, large := b.TakeReads(nil, 2), make([]byte, wire.MaxMessage)
	for i := range 6 {
		b.AnswerRead(&reads[i], 1, large)
	}
	assert.Equal(t, wire.NoteRead, q.due[3].Kind)
	assert.Equal(t, wire.NoteBusy, q.due[5].Kind)

	b.conns.drop(g)
	b.AnswerRead(&reads[6], 1, large)
	assert.Zero(t, q.reads.bytes)
}
