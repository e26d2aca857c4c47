package wal

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

// FuzzFiles puts the input in the place of one file of a directory, and also takes it for a stretch.
func FuzzFiles(f *testing.F) {
	w, names := write(f, true), []string{lastName, "000000000002.log", "000000000002.mark", "000000000002.state"}
	var sound [][]byte
	for i, name := range names {
		sound = append(sound, w.read(f, name))
		f.Add(uint8(i), sound[i])
	}
	at := wire.Point{View: 1, Members: []wire.Member{self}, Frontier: []wire.Seq{0}}
	checkpoint := (&wire.Checkpoint{Point: at, Partials: make([][]byte, 1)}).Append(nil)
	f.Add(uint8(0), appendSized(appendSized(nil, checkpoint), (&wire.Head{Self: self, Point: at}).Append(nil)))
	f.Fuzz(func(t *testing.T, which uint8, data []byte) {
		i := int(which) % len(names)
		w.put(t, names[i], data)
		defer w.put(t, names[i], sound[i])
		if end, err := w.inspect(); err == nil {
			require.LessOrEqual(t, end, wire.Index(9))
		}
		// Only a founding fits, whose checkpoint is not saved.
		in := installation{need: Need{kind: needCheckpoint, Stretch: wire.Stretch{Founding: true}}, end: wire.Head{Point: at}}
		require.NoError(t, in.run(&directory{}, binary.BigEndian.AppendUint32(slices.Clone(data), salt(0).sum(data))))
	})
}
