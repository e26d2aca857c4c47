package sessions

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/client/pipe"
	"github.com/urgc/urgc/internal/wire"
)

// bench is an agent, its log, and bare pipes in place of clients.
type bench struct {
	*Agent
	t       *testing.T
	order   wire.Order
	clients []*pipe.Pipe
	up      []func()
}

func newBench(t *testing.T) *bench {
	b := &bench{t: t}
	b.Agent = New(Config{MaxFrame: func() int { return 1400 }, FrameTo: func(wire.MemberID) int { return 1400 }, ReceiveBuffer: 64 << 20, JournalBytes: 1 << 20, Replies: true, Send: func(to wire.MemberID, head, body []byte) {
		var s wire.Segment
		require.NoError(t, s.Decode(append(head, body...)))
		b.clients[to-1].Receive(0, &s)
	}})
	b.SetStatus(0, Status{View: 1, Serving: true})
	return b
}

func (b *bench) apply(op wire.Op) Outcome {
	record := append(op.AppendHead(nil), op.Data...)
	_, head, _, _ := wire.RecordHeader(record)
	out, err := b.Apply(record[head:], b.order, false)
	if require.NoError(b.t, err); out.Session != 0 {
		b.order++
	}
	return out
}

func (b *bench) open(lifetime wire.Ticks) wire.SessionID {
	b.apply(wire.Op{Kind: wire.OpOpen, Nonce: wire.Nonce(b.table.Opened), Name: "c", Ticks: lifetime})
	return b.table.Opened
}

// connect opens a session and a pipe for it.
func (b *bench) connect() *pipe.Pipe {
	id := b.open(10)
	p := pipe.New(0, 1400, 0, func(s *wire.Segment) {
		frame := append(s.AppendHeader(nil), s.Payload...)
		b.up = append(b.up, func() { require.NoError(b.t, b.Receive(0, wire.MemberID(id), frame)) })
	})
	b.clients = append(b.clients, p)
	p.Write((&wire.Op{Kind: wire.OpAttach, Session: id}).AppendHead(nil), nil)
	return p
}

func (b *bench) exchange() {
	for _, p := range b.clients {
		p.Flush(0)
	}
	for _, arrive := range b.up {
		arrive()
	}
	b.up, b.conns.sweepAt = nil, 0
	b.Step(0)
}

func request(session wire.SessionID, seq wire.Seq, size int) wire.Op {
	return wire.Op{Kind: wire.OpRequest, Session: session, Seq: seq, Data: make([]byte, size)}
}

func TestOnlyTheNextOperationOfALiveSessionRuns(t *testing.T) {
	b := newBench(t)
	id := b.open(2)
	for i, c := range []struct {
		seq  wire.Seq
		runs bool
	}{{2, false}, {1, true}, {1, false}, {3, false}, {2, true}, {3, true}} {
		assert.Equal(t, c.runs, b.apply(request(id, c.seq, 0)).Session != 0, "step %d", i)
	}
	// A tick counts once, however many members propose it.
	for _, tick := range []wire.Ticks{1, 1, 1, 2, 2, 9} {
		assert.Empty(t, b.apply(wire.Op{Kind: wire.OpTick, Ticks: tick}).Ended)
	}
	assert.Equal(t, []wire.SessionID{id}, b.apply(wire.Op{Kind: wire.OpTick, Ticks: 3}).Ended)
	assert.Empty(t, b.byOrder)

	b.apply(wire.Op{Kind: wire.OpOpen, Nonce: 0, Name: "c"})
	assert.Equal(t, id+1, b.table.Sessions[0].ID, "the same open again")
	for _, seq := range []wire.Seq{1, 4} {
		assert.Zero(t, b.apply(request(id, seq, 0)).Session)
	}
}

func TestTheTableAndTheRepliesAreBounded(t *testing.T) {
	b := newBench(t)
	for range wire.MaxSessions + 1 {
		b.open(10)
	}
	assert.Len(t, b.table.Sessions, wire.MaxSessions)

	megabyte := make([]byte, 1<<20)
	for seq := range wire.Seq(wire.MaxCalls + 1) {
		b.apply(request(1, seq+1, 0))
		b.Reply(Saved{Order: b.order, Data: megabyte}, false)
	}
	assert.EqualValues(t, wire.MaxCalls, b.order)
	assert.LessOrEqual(t, b.replies.bytes, MaxReplyBytes)
	saved := b.Saved()
	assert.True(t, saved[0].Lost)
	assert.Len(t, saved[wire.MaxCalls-1].Data, 1<<20)
	b.apply(wire.Op{Kind: wire.OpClose, Session: 1})
	assert.Zero(t, b.replies.bytes)
}

func TestClientsThatAllHaveMoreToSendGetEqualBytes(t *testing.T) {
	b := newBench(t)
	sizes := []int{300, 300, 1500, 9000, 40_000}
	sent, relayed := make([]wire.Seq, len(sizes)), make([]int, len(sizes))
	for range sizes {
		b.connect()
	}
	for range 30 {
		for range 3 {
			for i, p := range b.clients {
				for ; p.Room(); sent[i]++ {
					op := request(wire.SessionID(i+1), sent[i]+1, sizes[i])
					p.Write(op.AppendHead(nil), op.Data)
				}
			}
			b.exchange()
		}
		for stream := b.Take(); len(stream) != 0; {
			_, head, end, _ := wire.RecordHeader(stream)
			var op wire.Op
			require.NoError(t, op.Decode(stream[head:end]))
			relayed[op.Session-1] += end
			stream = stream[end:]
		}
	}
	for i, n := range relayed {
		assert.InDelta(t, relayed[0], n, 45_000, "client %d of %v", i, relayed)
	}
	assert.Greater(t, relayed[0], 200_000)
}

func TestLargeRequestsTakeTurnsAtABoundedMemory(t *testing.T) {
	b := newBench(t)
	data := make([]byte, wire.MaxMessage)
	for i := range 6 {
		op := wire.Op{Kind: wire.OpRequest, Session: wire.SessionID(i + 1), Seq: 1, Data: data}
		b.connect().Write(op.AppendHead(nil), data)
	}
	b.exchange()
	b.Take()
	assert.Len(t, b.relay.starved, 3)
	assert.LessOrEqual(t, b.conns.reserved, maxReserved)

	// One that goes silent gives its share up.
	b.Step(connTimeout + 1)
	assert.Zero(t, b.conns.reserved)
	assert.Empty(t, b.conns.all)
}

func TestATickThatIsOnItsWayIsNotProposedAgainAtOnce(t *testing.T) {
	b := newBench(t)
	b.open(4)
	proposals := 0
	for now := wire.Time(0); now <= repeatTick; now += tickEvery {
		if b.SetStatus(now, b.status); len(b.Take()) != 0 {
			proposals++
		}
	}
	assert.Equal(t, 1, proposals)
}

func TestAClientThatGivesUpEachPipeBeforeATickKeepsItsSession(t *testing.T) {
	const lifetime = 4
	b := newBench(t)
	id, now := b.open(lifetime), wire.Time(0)
	tick := func() {
		now += tickEvery
		b.SetStatus(now, b.status)
		for stream := b.Take(); len(stream) != 0; {
			_, head, end, _ := wire.RecordHeader(stream)
			_, err := b.Apply(stream[head:end], 0, false)
			require.NoError(t, err)
			stream = stream[end:]
		}
		b.SetStatus(now, b.status)
	}
	for name := range wire.PipeID(3 * lifetime) {
		p := pipe.New(now, 1400, 0, func(s *wire.Segment) {
			require.NoError(t, b.Receive(now+1, 1, append(s.AppendHeader(nil), s.Payload...)))
		})
		p.Header.Pipe = name + 1
		p.Write((&wire.Op{Kind: wire.OpAttach, Session: id}).AppendHead(nil), nil)
		p.Flush(now)
		p.Reset()
		tick()
	}
	require.False(t, b.table.ended(id), "it was heard before every tick")
	for range lifetime {
		tick()
	}
	assert.True(t, b.table.ended(id), "it has gone silent")
}
