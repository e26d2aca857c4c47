package wire_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

func bodyOf(t testing.TB, head, data []byte) []byte {
	t.Helper()
	kind, start, end, err := wire.RecordHeader(head)
	require.NoError(t, err)
	require.Equal(t, wire.RecordSession, kind)
	require.Equal(t, len(head)+len(data), end)
	return append(head[start:], data...)
}

var (
	sampleOps = []wire.Op{
		{Kind: wire.OpRequest, Session: 3, Seq: 9, Released: []wire.Seq{7, 8}, Subject: []byte("/a"), Data: []byte("hi")},
		{Kind: wire.OpTick, Alive: []wire.SessionID{1, top}, Nonce: 1<<64 - 1, Ticks: 4, Consumer: 5, From: 6, Name: "n", Subject: []byte{}, Data: []byte{}},
		{Kind: wire.OpCancel, Session: 3, Seq: 9, Target: 4, Subject: []byte{}, Data: []byte{}},
		{Kind: wire.OpOnce, Session: 3, Seq: 9, Key: wire.KeyHash{1 << 63, 2}, Digest: 5, Subject: []byte("/a"), Data: []byte("hi")},
	}
	sampleNote = wire.Note{Kind: wire.NoteAnswer, Lost: true, Session: 1, Seq: 2, Order: 3, Consumer: 4, Sender: "s", Subject: "/a", Data: []byte("hi")}
)

func TestOpsAndNotesRoundTrip(t *testing.T) {
	for _, want := range sampleOps {
		var got wire.Op
		body := bodyOf(t, want.AppendHead(nil), want.Data)
		require.NoError(t, got.Decode(body))
		assert.Equal(t, want, got)
		for n := range len(body) - len(want.Data) {
			assert.ErrorIs(t, got.Decode(body[:n]), wire.ErrMalformed)
		}
	}
	var got wire.Note
	require.NoError(t, got.Decode(bodyOf(t, sampleNote.AppendHead(nil), sampleNote.Data)))
	assert.Equal(t, sampleNote, got)
}

func TestSegmentHeaderBoundsTheLargestHeader(t *testing.T) {
	s := wire.Segment{Pipe: top, Epoch: top, Stamp: top, Echo: top, Ack: top, Held: 1 << 63, Limit: top, Size: 9000, View: top, Done: top, Seq: top}
	assert.LessOrEqual(t, len(s.AppendHeader(nil)), wire.SegmentHeader)
}

func FuzzSessionRecords(f *testing.F) {
	for _, op := range sampleOps {
		f.Add(bodyOf(f, op.AppendHead(nil), op.Data))
	}
	f.Add(bodyOf(f, sampleNote.AppendHead(nil), sampleNote.Data))
	f.Fuzz(func(t *testing.T, body []byte) {
		if first, second := new(wire.Op), new(wire.Op); first.Decode(body) == nil {
			require.NoError(t, second.Decode(bodyOf(t, first.AppendHead(nil), first.Data)))
			require.Equal(t, first, second)
		}
		if first, second := new(wire.Note), new(wire.Note); first.Decode(body) == nil {
			require.NoError(t, second.Decode(bodyOf(t, first.AppendHead(nil), first.Data)))
			require.Equal(t, first, second)
		}
		if subject, payload, err := wire.SplitEarly(body); err == nil {
			record := wire.AppendEarlyMessage(nil, string(subject), payload)
			require.Equal(t, body, record[len(record)-len(body):])
		}
		if subject, payload, err := wire.SplitSubject(body); err == nil {
			record := wire.AppendSubjectMessage(nil, string(subject), payload)
			require.Equal(t, body, record[len(record)-len(body):])
		}
	})
}

func groupBody(t *testing.T, op *wire.GroupOp) []byte {
	record := op.Append(nil)
	kind, head, end, err := wire.RecordHeader(record)
	require.NoError(t, err)
	require.Equal(t, wire.RecordGroup, kind)
	require.Len(t, record, end)
	return record[head:]
}

func TestAskingForEveryMessageIsNoFeature(t *testing.T) {
	for _, all := range []bool{false, true} {
		var locate wire.Locate
		require.NoError(t, locate.Decode((&wire.Locate{Has: 1<<64 - 1, All: all}).Append(nil)))
		assert.Equal(t, all, locate.All)
		assert.True(t, locate.Has.Covers(wire.ClientFeatures))

		var roster wire.Roster
		require.NoError(t, roster.Decode((&wire.Roster{Members: []wire.Contact{{Member: wire.Member{ID: 1, Name: "a"}}}, All: all}).Append(nil)))
		assert.Equal(t, all, roster.All)
		assert.False(t, roster.Serving)
	}
}
