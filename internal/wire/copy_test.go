package wire

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzCopy(f *testing.F) {
	pull := Pull{Attempt: 7, Offset: 9, Size: 1400}
	pull.Mask.Add(3)
	for _, m := range []Copy{
		{Step: CopyAsk, Stretch: Stretch{Floor: 2, To: 300, Size: 1, Founding: true}, Pull: pull},
		{Step: CopyPiece, Piece: Piece{Attempt: 7, Snapshot: 1, Total: 10, Offset: 4, Bytes: []byte("log")}},
		{Step: CopyAbsent, Pull: Pull{Attempt: 7}},
	} {
		var got Copy
		frame := append(m.AppendHeader(nil), m.Piece.Bytes...)
		require.NoError(f, got.Decode(frame))
		require.Equal(f, m, got)
		require.Error(f, got.Decode(frame[:2]))
		f.Add(frame)
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		var m, again Copy
		if m.Decode(frame) == nil {
			require.NoError(t, again.Decode(append(m.AppendHeader(nil), m.Piece.Bytes...)))
			require.Equal(t, m.Stretch, again.Stretch)
		}
	})
}
