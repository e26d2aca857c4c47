package store

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestDraftReadsAsItWillCommit(t *testing.T) {
	rng, rows, model := rand.New(rand.NewPCG(1, 2)), Rows{}, map[string]int64{}
	for range 100 {
		before, untouched := rows.Clone(), rows
		var draft Draft
		for range rng.IntN(4 * searchable) {
			key, n := strconv.Itoa(rng.IntN(3*searchable)), rng.Int64N(5)-2
			w := Write{Row{"t", key}, Action(rng.IntN(Actions)), FromNumber(n)}
			switch w.Action {
			case Set:
				model[key] = n
			case Delete:
				w.Value, model[key] = nil, 0
			case Add:
				model[key] += n
			}
			draft.Put(w)
			value, _ := rows.Get(w.Row, &draft)
			require.Equal(t, model[key], Number(value))
		}
		assert.Equal(t, before, untouched)
		keys := rows.Keys("t", &draft)
		rows.Apply(draft.Writes)
		assert.ElementsMatch(t, keys, slices.Collect(maps.Keys(rows["t"])))
		for key, n := range model {
			require.Equal(t, n, Number(rows["t"][key]))
		}
	}
}
