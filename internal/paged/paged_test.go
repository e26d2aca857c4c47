package paged

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestSlotsKeepTheirValuesAndNeverMove(t *testing.T) {
	var w Window[uint64, uint64]
	r, places := rand.New(rand.NewPCG(1, 2)), map[uint64]*uint64{}
	low, next := uint64(1<<40), uint64(1<<40)
	for range 150 {
		end := next + 1 + r.Uint64N(5*pageSize)
		for w.Cover(low, end-1); next < end; next++ {
			*w.At(next), places[next] = next, w.At(next)
		}
		for n := low; n < next; n++ {
			if w.At(n) != places[n] || *w.At(n) != n {
				require.FailNow(t, "a slot has changed", "number %d", n)
			}
		}
		if low += r.Uint64N(next-low) / 4; r.IntN(30) == 0 {
			next += r.Uint64N(1 << 20)
			low = next
		}
	}
}

func TestSlidingAllocatesNothing(t *testing.T) {
	var w Window[uint64, int]
	low := uint64(0)
	assert.Zero(t, testing.AllocsPerRun(10, func() {
		for range 10_000 {
			low++
			w.Cover(low, low+1000)
		}
	}))
}
