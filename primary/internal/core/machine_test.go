package core

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

// leader returns a primary with so many requests, whose order numbers start at 2.
func leader(t testing.TB, requests int) *Machine {
	m := New(Config{Patience: time.Second})
	m.Begin(1)
	m.Record(0, 1, "a", &Record{Kind: KindEnlist, Author: 1})
	for i := range requests {
		require.True(t, m.Request(0, Request{Order: wire.Order(2 + i), Sender: "client"}))
	}
	return m
}

func runAhead(m *Machine, result Result) (jobs int) {
	for _, ok := m.Next(); ok; _, ok = m.Next() {
		m.Finish(1, result)
		jobs++
	}
	return jobs
}

func TestAPrimaryRunsAheadWithinBounds(t *testing.T) {
	assert.Equal(t, maxAhead, runAhead(leader(t, 2*maxAhead), Result{}))
	assert.Equal(t, 4, runAhead(leader(t, 10), Result{Update: make([]byte, maxAheadBytes/4)}))
	assert.Equal(t, 1, runAhead(leader(t, 10), Result{Call: &Call{}}), "a call must be in the log before it is made")
}

func TestAFullQueueRefusesUntilAnUpdateCounts(t *testing.T) {
	m := leader(t, MaxRequests)
	assert.False(t, m.Request(0, Request{Order: 1e6}))
	require.NoError(t, New(m.cfg).Restore(m.Snapshot()))
	assert.Zero(t, m.Record(0, 1e6+1, "a", &Record{Kind: KindUpdate, Author: 1, Epoch: 1, Order: 3}), "it skips a request")
	assert.Zero(t, m.Record(0, 1e6+2, "a", &Record{Kind: KindUpdate, Author: 1, Order: 2}), "it is of another epoch")
	assert.Equal(t, wire.Order(2), m.Record(0, 1e6+3, "a", &Record{Kind: KindUpdate, Author: 1, Epoch: 1, Order: 2}).Answered)
	assert.True(t, m.Request(0, Request{Order: 1e6 + 4}))
}

func TestTheLargestResultIsOneMessage(t *testing.T) {
	part := make([]byte, MaxResult/4)
	rec := Record{Kind: KindUpdate, Author: 1, Epoch: 1 << 60, Order: 1 << 60, Result: Result{part, part, &Call{Data: part, Memo: part, Timeout: 1 << 60}}}
	assert.LessOrEqual(t, len(rec.Encode()), wire.MaxMessage)
}

// Logs and snapshots outlive a release, so these bytes must never change.
func TestStoredBytes(t *testing.T) {
	const (
		record = "\x02\x00\x00\x00\x00\x00\x00\x00\x01\x01\x02\x02\x01u\x00\x01g\x02/s\x01d\x01m\x09"
		stored = "\x01\x01\x03\x00\x01\x01a\x00\x00\x00\x00\x00\x00\x00\x01\x01\x02\x00\x06client\x00\x00" +
			"\x01\x01g\x02/s\x01d\x01m\x09\x00\x00\x00\x00\x00\x00\x00\x01\x03"
	)
	var rec Record
	require.NoError(t, rec.Decode([]byte(record)))
	assert.Equal(t, &Call{"g", "/s", []byte("d"), []byte("m"), 9}, rec.Call)
	assert.Equal(t, record, string(rec.Encode()))
	m := leader(t, 1)
	assert.Equal(t, Effect{Update: []byte("u")}, m.Record(0, 3, "a", &rec))
	assert.Equal(t, stored, string(m.Snapshot()))
	assert.ErrorIs(t, rec.Decode([]byte("\x06"+record[1:])), ErrUnknown)
	assert.ErrorIs(t, m.Restore([]byte("\x02"+stored[1:])), ErrUnknown)
}

func FuzzDecode(f *testing.F) {
	f.Add(leader(f, 2).Snapshot(), (&Record{Kind: KindUpdate, Author: 1, Epoch: 1, Order: 2, Pass: true, Result: Result{Call: &Call{}}}).Encode())
	f.Fuzz(func(t *testing.T, stored, data []byte) {
		m := New(Config{})
		var rec Record
		if m.Restore(stored) == nil && rec.Decode(data) == nil {
			m.Begin(1)
			m.Record(0, 9, "a", &rec)
			runAhead(m, Result{})
			require.NoError(t, m.Restore(m.Snapshot()))
		}
	})
}
