package primary

import (
	"bytes"
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/primary/internal/core"
)

type stateless struct{ Service }

func (stateless) Snapshot(io.Writer) error { return nil }
func (stateless) Restore(io.Reader) error  { return nil }

func FuzzSnapshot(f *testing.F) {
	blank := func() *committed { return &committed{service: stateless{}, machine: newGuard(core.Config{})} }
	var sample bytes.Buffer
	c := blank()
	c.machine.do(func(m *core.Machine) { m.Request(0, core.Request{Order: 2, Sender: "a", Data: []byte("open")}) })
	require.NoError(f, c.Snapshot(&sample))
	f.Add(sample.Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		var again bytes.Buffer
		if c := blank(); c.Restore(bytes.NewReader(data)) == nil {
			require.NoError(t, c.Snapshot(&again))
			require.NoError(t, blank().Restore(&again))
		}
	})
}
