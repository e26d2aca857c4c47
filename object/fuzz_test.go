package object

import (
	"bytes"
	"log/slog"
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzSnapshot(f *testing.F) {
	blank := func() service { return service{newGuard("a", nil, nil, slog.New(slog.DiscardHandler))} }
	var sample bytes.Buffer
	s := blank()
	s.node.host.Reply(2, []byte("owed"))
	require.NoError(f, s.Snapshot(&sample))
	f.Add(sample.Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		var again bytes.Buffer
		if s := blank(); s.Restore(bytes.NewReader(data)) == nil {
			require.NoError(t, s.Snapshot(&again))
			require.NoError(t, blank().Restore(&again))
		}
	})
}
