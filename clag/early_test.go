package clag

import (
	"bytes"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

// Whatever the bytes, wherever they are cut and however far the cursor lags, the scanner
// must find what the applier will. Each step takes a chunk, whose size it gives in its
// upper bits. The lowest lets the scanner read, and the next moves the cursor.
func FuzzScanner(f *testing.F) {
	stream := slices.Concat(
		wire.AppendEarlyMessage(nil, "", nil), wire.AppendMessage(nil, []byte("plain")), wire.AppendEarlyMessage(nil, "/a", bytes.Repeat([]byte("e"), 40)),
		wire.AppendSubjectMessage(nil, "/b", bytes.Repeat([]byte("s"), 20)), wire.AppendEarlyMessage(nil, "", []byte("last")))
	for _, step := range []byte{1<<2 | 1, 1<<2 | 3, 7<<2 | 1, 63<<2 | 1} {
		f.Add(stream, bytes.Repeat([]byte{step}, len(stream)))
		f.Add(stream, bytes.Repeat([]byte{step, step &^ 3, step | 2}, len(stream)))
	}
	f.Add(stream, []byte{20<<2 | 1, 1, 63<<2 | 3, 63<<2 | 1})
	f.Fuzz(func(t *testing.T, records, steps []byte) {
		var arrived, placed []string
		cp := wire.Checkpoint{Point: wire.Point{Members: []wire.Member{{ID: 1, Name: "a"}}, Frontier: []wire.Seq{0}}, Partials: [][]byte{nil}, Order: 1}
		a := &NewReader(&cp, func(e *Event) {
			if e.Early && !e.Had {
				arrived = append(arrived, string(e.Data))
			}
			if e.Early {
				placed = append(placed, string(e.Data))
			}
		}).applier
		s := a.roster.streams[0]
		a.early, a.source = true, s
		apply := func() {
			if s.read++; len(s.get(s.read)) == 0 {
				s.partial, s.restart = nil, s.read
			}
			for a.rest = s.get(s.read); a.step(); {
			}
			if a.err == nil {
				a.auditDebts()
			}
			require.NotErrorIs(t, a.err, ErrUnordered)
		}
		c := scanner{stream: s, lost: true}
		for _, step := range steps {
			n := min(int(step>>2), len(records))
			s.put(s.held+1, append([]byte{}, records[:n]...))
			if records = records[n:]; step&1 != 0 && c.follow(a.debts.count != 0) {
				arrived = append(arrived, scanAll(&c, &a.debts)...)
			}
			if step&2 != 0 {
				if apply(); a.err != nil {
					return // a record of a later release
				}
			}
		}
		for s.read < s.held {
			if apply(); a.err != nil {
				return
			}
		}
		require.Equal(t, placed, arrived)
	})
}

func scanAll(c *scanner, debts *Debts) (found []string) {
	s := c.stream
	for body, end, _ := c.next(s.held); body != nil; body, end, _ = c.next(s.held) {
		if _, data, err := wire.SplitEarly(body); err == nil {
			debts.add(s.member, debt{after: max(c.restart, s.read), end: end, sum: debtSum(body)})
			found = append(found, string(data))
		}
	}
	return found
}
