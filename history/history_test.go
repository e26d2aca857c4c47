package history_test

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/history"
	"github.com/urgc/urgc/internal/wire"
)

const (
	anySlots = math.MaxInt
	anyBytes = history.Bytes(math.MaxInt64)
	overhead = 160 + 16 // of an entry with one cut
)

// ring holds each entry's index as its payloads.
type ring struct {
	history.Ring[wire.Index]
	entry wire.Entry // reused, so that a ring that failed to copy it would show
	freed []wire.Index
}

func (r *ring) add(size history.Bytes) {
	i := r.Last() + 1
	r.entry.Index, r.entry.Cuts = i, append(r.entry.Cuts[:0], wire.Cut{UpTo: wire.Seq(i)})
	r.Append(&r.entry, i, size)
}

func (r *ring) trim(slots int, bytes history.Bytes, spare wire.Index) []wire.Index {
	r.freed = r.freed[:0]
	r.Trim(slots, bytes, spare, func(_ *wire.Entry, i wire.Index) { r.freed = append(r.freed, i) })
	return r.freed
}

func TestTrimObeysEachBound(t *testing.T) {
	var r ring
	for range 10 {
		r.add(1000 - overhead)
	}
	assert.Empty(t, r.trim(10, 10_000, 10))
	assert.Equal(t, []wire.Index{1, 2}, r.trim(8, anyBytes, 10))
	assert.Equal(t, []wire.Index{3}, r.trim(anySlots, 7999, 10))
	assert.Equal(t, []wire.Index{4, 5}, r.trim(0, 0, 5), "what is still needed stays")
	assert.EqualValues(t, 5000, r.After(0))
	assert.EqualValues(t, 2000, r.After(8))
	assert.Zero(t, r.After(99))
	assert.Len(t, r.trim(0, 0, 99), 5)
	assert.Equal(t, r.Last()+1, r.Oldest())
	assert.Zero(t, r.After(0))
}

func TestRingAgainstASlice(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var r ring
	var sizes []history.Bytes
	r.Reset(1000)
	for step := range 2000 {
		size := history.Bytes(random.IntN(500))
		r.add(size)
		sizes = append(sizes, size+overhead)
		// The bound creeps up, so the ring grows while it is wrapped.
		sizes = sizes[len(r.trim(step/20+random.IntN(4), anyBytes, r.Last())):]

		require.Equal(t, wire.Index(1001+step), r.Last())
		require.Len(t, sizes, int(r.Last()+1-r.Oldest()))
		var after history.Bytes
		for i := r.Last(); i >= r.Oldest(); i-- {
			entry, payloads := r.At(i)
			if entry.Index != i || entry.Cuts[0].UpTo != wire.Seq(i) || payloads != i || r.After(i) != after {
				t.Fatalf("index %d holds %v and %d, with %d after it and not %d", i, entry, payloads, r.After(i), after)
			}
			after += sizes[i-r.Oldest()]
		}
		require.Equal(t, after, r.After(0))
	}
}

func TestMisuseIsABug(t *testing.T) {
	var r ring
	r.add(0)
	r.add(0)
	r.trim(1, anyBytes, 2)
	assert.Panics(t, func() { r.At(1) })
	assert.Panics(t, func() { r.At(3) })
	assert.Panics(t, func() { r.Append(&wire.Entry{Stamp: wire.Stamp{Index: 4}}, 4, 0) })
	r.Reset(2)
	assert.Panics(t, func() { r.At(2) })
}

func TestFullRingAllocatesNothing(t *testing.T) {
	var r ring
	assert.Zero(t, testing.AllocsPerRun(1, func() {
		for range 1000 {
			r.add(10)
			r.trim(100, anyBytes, r.Last())
		}
	}))
}

func TestAGrowingRingDoesNotAllocateForEachEntry(t *testing.T) {
	const entries = 10_000
	e := wire.Entry{Cuts: []wire.Cut{{Source: 0, UpTo: 1}, {Source: 1, UpTo: 1}}}
	mallocs := testing.AllocsPerRun(1, func() {
		var ring history.Ring[int]
		for e.Index = 1; e.Index <= entries; e.Index++ {
			ring.Append(&e, 0, 0)
		}
	})
	assert.Less(t, mallocs, float64(entries/100))
}
