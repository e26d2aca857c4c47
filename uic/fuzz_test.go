package uic

import (
	"bufio"
	"bytes"
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/client/locks"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wire"
)

// opaque is a service whose state is its snapshot.
type opaque struct{ state []byte }

func (*opaque) Apply(Indication, func(Order, []byte)) {}

func (o *opaque) Snapshot(w io.Writer) error {
	_, err := w.Write(o.state)
	return err
}

func (o *opaque) Restore(r io.Reader) (err error) {
	o.state, err = io.ReadAll(r)
	return err
}

// FuzzDecoders reads each layer that goes before a service's snapshot, the answers of the
// built-in machines, and a file of keys.
func FuzzDecoders(f *testing.F) {
	timed := newClockedService(&opaque{[]byte("state")})
	timed.clock.inner.Timers.Set("t", 1, 1)
	for _, write := range []func(*bufio.Writer){
		func(w *bufio.Writer) {
			writeReplies(w, []sessions.Saved{{Order: 1, Data: []byte("reply")}, {Order: 2, Lost: true}})
		},
		func(w *bufio.Writer) { markProgram(w, wire.ProgramObject) },
		func(w *bufio.Writer) { require.NoError(f, timed.snapshot(w)) },
	} {
		var b bytes.Buffer
		w := bufio.NewWriter(&b)
		write(w)
		require.NoError(f, w.Flush())
		f.Add(b.Bytes())
	}
	f.Add(jobs.Outcome{Problem: jobs.QueueFull, Text: "q"}.Append(nil))
	f.Add(bytes.Repeat([]byte("ab"), len(Key{})))
	f.Fuzz(func(t *testing.T, data []byte) {
		_ = readReplies(bufio.NewReader(bytes.NewReader(data)), func(sessions.Saved) {})
		_ = checkProgram(bufio.NewReader(bytes.NewReader(data)), wire.ProgramObject)
		if s := newClockedService(&opaque{}); s.restore(bytes.NewReader(data)) == nil {
			require.NoError(t, s.snapshot(io.Discard))
		}
		_, _ = builtin.ReadAnswer(data)
		_, _ = locks.ReadHolder(data)
		_, _ = locks.ReadToken(data)
		_, _ = readDecision(data, nil)
		_, _ = readOutcome(data, nil)
		_ = new(Job).decode(data)
		_, _ = parseKeys(data)
	})
}
