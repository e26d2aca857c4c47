//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/atomic"
	"golang.org/x/sys/unix"
)

const (
	// pace spaces the lines of a steady source, so a count of lines is also a
	// least time.
	pace = 5 * time.Millisecond
	// perSecond is the most lines that a steady source writes in a second.
	perSecond = int(time.Second / pace)
	// maxLines ends a source that a failed test forgot.
	maxLines = 100_000
)

// source is a pipe into a member, and a writer of lines that are numbered like
// the member's input lines. The test keeps the reading end open, so the pipe
// can outlive one process and serve the next.
type source struct {
	t       *testing.T
	id      string
	r, w    *os.File
	written atomic.Int64
	stopped atomic.Bool
	writer  sync.WaitGroup
}

func newSource(t *testing.T, id string) *source {
	t.Helper()
	r, w, err := os.Pipe()
	require.NoError(t, err)
	s := &source{t: t, id: id, r: r, w: w}
	t.Cleanup(func() {
		_ = w.Close()
		s.stop()
		_ = r.Close()
	})
	return s
}

func (s *source) count() int { return int(s.written.Load()) }

// write sends n numbered lines from a goroutine, as a pipe may fill up.
func (s *source) write(n, padding int, pause time.Duration) {
	s.writer.Wait()
	s.stopped.Store(false)
	s.writer.Go(func() {
		for i := 0; i < n && !s.stopped.Load(); i++ {
			if _, err := fmt.Fprintf(s.w, "#%s %d %*s\n", s.id, s.written.Inc(), padding, ""); err != nil {
				return
			}
			time.Sleep(pause)
		}
	})
}

func (s *source) steady() { s.write(maxLines, 0, pace) }

// send returns once n lines are in the pipe.
func (s *source) send(n int) {
	s.t.Helper()
	s.write(n, 0, 0)
	s.finish()
}

func (s *source) stop() {
	s.t.Helper()
	s.stopped.Store(true)
	s.finish()
}

func (s *source) finish() {
	s.t.Helper()
	var done atomic.Bool
	go func() { s.writer.Wait(); done.Store(true) }()
	await(s.t, "room in the input of "+s.id, done.Load)
}

// pipe sends text as it is, and then the end of input.
func (s *source) pipe(text string) {
	s.writer.Go(func() {
		_, _ = s.w.WriteString(text) // The test misses whatever is not written.
		_ = s.w.Close()
	})
}

// awaitRead waits until the member has taken everything out of the pipe.
func (s *source) awaitRead() {
	s.t.Helper()
	await(s.t, "the input of "+s.id+" to be read", func() bool {
		unread, err := unix.IoctlGetInt(int(s.r.Fd()), unix.TIOCINQ)
		require.NoError(s.t, err)
		return unread == 0
	})
}

func parseLine(data []byte) (id string, n int, ok bool) {
	fields := bytes.SplitN(data, []byte(" "), 3)
	if len(fields) < 3 || !bytes.HasPrefix(data, []byte("#")) {
		return "", 0, false
	}
	n, err := strconv.Atoi(string(fields[1]))
	return string(fields[0][1:]), n, err == nil
}
