package site

import (
	"encoding/hex"
	"flag"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var record = flag.Bool("record", false, "write testdata/formats.txt anew")

// samples gives one of each thing that is stored or sent, the snapshot last.
func samples() (all [][]byte) {
	who, path := Who{7, ".1", "x"}, Path{".1.2", []ID{3, 4}}
	batch := Batch{Header: Header{Ack: 5, Busy: true}, First: 2}
	for kind := Message; kind <= Rename; kind++ {
		it := &Item{Kind: kind, Channel: "c", Who: who, Root: ".", Data: []byte("\x02hi"), Members: []Who{who}, Path: path, Kept: []string{"k"}}
		batch.Entries = append(batch.Entries, Entry{Item: it, Ref: Seq(kind)})
	}
	for op := OpBatch; op <= OpClaim; op++ {
		in := Input{Op: op, Site: 2, Port: 1, Batch: batch, Now: 3, Entity: 4, Peer: 5, Lineage: 6, Term: 7, Old: 8, New: 9, Name: "a", Top: true}
		all = append(all, in.Append(nil))
	}
	return append(all,
		(&Hello{1, 2, 3, 4, 5, true}).Append(nil), (&Welcome{Unplaced, 1, 2, ".1", []ID{3}}).Append(nil),
		(&News{Open, 1, 2, Batch{Header: Header{Cut: true}}}).Append(nil), busySite().Append(nil))
}

// busySite has a parent that it cannot reach, a child, a grant, and requests of each sort.
func busySite() *Site {
	w := newWorld(1, standard)
	top := w.addSite(nil)
	middle := w.addSite(top)
	x, y, z := w.addEntity(middle, "x"), w.addEntity(w.addSite(middle), "y"), w.addEntity(top, "z")
	x.enter("wide")
	z.enter("wide")
	y.enter("low")
	w.rest()
	middle.cutOff, middle.link = true, nil
	x.emit("wide")
	x.enter("low")
	y.emit("wide")
	w.drain(false)
	return middle.Site
}

// A log, a checkpoint or a peer may be of an earlier release.
func TestFormatsStayAsRecorded(t *testing.T) {
	const file = "testdata/formats.txt"
	var lines []string
	for _, sample := range samples() {
		lines = append(lines, hex.EncodeToString(sample))
	}
	if *record {
		require.NoError(t, os.WriteFile(file, []byte(strings.Join(lines, "\n")+"\n"), 0o644))
	}
	recorded, err := os.ReadFile(file)
	require.NoError(t, err)
	assert.Equal(t, strings.Fields(string(recorded)), lines)
}

func FuzzDecoders(f *testing.F) {
	for _, sample := range samples() {
		f.Add(sample)
	}
	busy := busySite()
	state := busy.Append(nil)
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _, _ = new(Hello).Decode(data), new(Welcome).Decode(data), new(News).Decode(data)
		if s := New(); s.Restore(data) == nil {
			s.Append(nil)
		}
		var in Input
		if in.Decode(data) != nil {
			return
		}
		// Whatever a peer sends, the site must neither panic nor become unreadable.
		s := New()
		require.NoError(t, s.Restore(state))
		in.Site = busy.place.id
		for in.Port = 1; in.Port <= s.ports.opened; in.Port++ {
			if p := s.ports.get(in.Port); p != nil {
				in.First = p.taken + 1
			}
			require.NoError(t, s.Apply(in.Append(nil)))
			restored := New()
			require.NoError(t, restored.Restore(s.Append(nil)))
			require.Equal(t, tally(s), tally(restored))
			if in.Op != OpBatch {
				break
			}
		}
	})
}
