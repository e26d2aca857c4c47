package schedule

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	read Mode = iota
	write
)

var readWrite = Table{Conflicts: []Modes{write.Set(), read.Set() | write.Set()}, Keyed: read.Set() | write.Set()}

func add(q *Queue[string], name string, mode Mode, keys ...string) *Entry[string] {
	e := &Entry[string]{Value: name, Mode: mode, Keys: keys}
	q.Add(e)
	return e
}

func TestReadersCannotStarveAWriter(t *testing.T) {
	q := New[string](readWrite)
	first, writer := add(q, "first", read, "k"), add(q, "writer", write, "k")
	late, elsewhere := add(q, "late", read, "k"), add(q, "elsewhere", write, "other")
	assert.Equal(t, []bool{true, false, false, true}, []bool{first.Free(), writer.Free(), late.Free(), elsewhere.Free()})
	assert.Equal(t, []string{"writer"}, q.Remove(first, nil))
	assert.Equal(t, []string{"late"}, q.Remove(writer, nil))
}

func TestTransactionPassesOnlyThoseThatWaitForIt(t *testing.T) {
	q := New[string](readWrite)
	add(q, "held", write, "a")
	add(q, "waits for it", write, "a", "b")
	add(q, "waits for that", write, "b", "c")
	add(q, "independent", write, "d")
	q.AddAhead(&Entry[string]{Value: "new", Mode: write, Keys: []string{"c", "d"}}, func(name string) bool { return name == "held" })
	var names []string
	for e := range q.All {
		names = append(names, e.Value)
	}
	assert.Equal(t, []string{"held", "independent", "new", "waits for it", "waits for that"}, names)
}

// The counts in the lanes must always give what a search of the whole queue would.
func TestAgainstASearch(t *testing.T) {
	for seed := range uint64(60) {
		rng := rand.New(rand.NewPCG(seed, 0))
		const modes = 5
		table := Table{Conflicts: make([]Modes, modes), Keyed: Modes(rng.IntN(1 << modes))}
		for range rng.IntN(15) {
			a, b := Mode(rng.IntN(modes)), Mode(rng.IntN(modes))
			table.Conflicts[a], table.Conflicts[b] = table.Conflicts[a]|b.Set(), table.Conflicts[b]|a.Set()
		}
		conflict := func(a, b *Entry[int]) bool {
			shared := slices.ContainsFunc(a.Keys, func(key string) bool { return slices.Contains(b.Keys, key) })
			return table.Conflicts[a.Mode].Has(b.Mode) && (shared || !table.Keyed.Has(a.Mode) || !table.Keyed.Has(b.Mode))
		}
		q, free := New[int](table), map[int]bool{}
		for n := range 150 {
			if all := slices.Collect(q.All); rng.IntN(20) < len(all) {
				for _, freed := range q.Remove(all[rng.IntN(len(all))], nil) {
					require.False(t, free[freed])
					free[freed] = true
				}
			} else {
				e := &Entry[int]{Value: n, Mode: Mode(rng.IntN(modes)), Keys: []string{"a", "b", "c", "d"}[rng.IntN(3):][:rng.IntN(3)]}
				if q.Add(e); e.Free() {
					free[n] = true
				}
			}
			all := slices.Collect(q.All)
			for i, e := range all {
				blocked := slices.ContainsFunc(all[:i], func(earlier *Entry[int]) bool { return conflict(e, earlier) })
				if blocked == e.Free() || blocked == free[e.Value] || blocked != (slices.Collect(e.Blockers()) != nil) || q.Conflict(e, all[0]) != conflict(e, all[0]) {
					t.Fatalf("seed %d, step %d: entry %d is blocked: %v", seed, n, e.Value, blocked)
				}
			}
		}
	}
}
