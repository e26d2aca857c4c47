//go:build linux

package harness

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
	// Pace spaces the lines of a steady source, so a count of lines is also a
	// least time.
	Pace = 5 * time.Millisecond
	// PerSecond is the most lines that a steady source writes in a second.
	PerSecond = int(time.Second / Pace)
	// MaxLines ends a source that a failed test forgot.
	MaxLines = 100_000
)

// Source is a pipe into a member, and a writer of lines that are numbered like
// the member's input lines. The test keeps the reading end open, so the pipe
// can outlive one process and serve the next.
type Source struct {
	t       *testing.T
	ID      string
	R, W    *os.File
	written atomic.Int64
	stopped atomic.Bool
	writer  sync.WaitGroup
}

func NewSource(t *testing.T, id string) *Source {
	t.Helper()
	r, w, err := os.Pipe()
	require.NoError(t, err)
	s := &Source{t: t, ID: id, R: r, W: w}
	t.Cleanup(func() {
		_ = w.Close()
		s.Stop()
		_ = r.Close()
	})
	return s
}

func (s *Source) Count() int { return int(s.written.Load()) }

// Write sends n numbered lines from a goroutine, as a pipe may fill up.
func (s *Source) Write(n, padding int, pause time.Duration) {
	s.writer.Wait()
	s.stopped.Store(false)
	s.writer.Go(func() {
		for i := 0; i < n && !s.stopped.Load(); i++ {
			if _, err := fmt.Fprintf(s.W, "#%s %d %*s\n", s.ID, s.written.Inc(), padding, ""); err != nil {
				return
			}
			time.Sleep(pause)
		}
	})
}

func (s *Source) Steady() { s.Write(MaxLines, 0, Pace) }

// Send returns once n lines are in the pipe.
func (s *Source) Send(n int) {
	s.t.Helper()
	s.Write(n, 0, 0)
	s.Finish()
}

func (s *Source) Stop() {
	s.t.Helper()
	s.stopped.Store(true)
	s.Finish()
}

func (s *Source) Finish() {
	s.t.Helper()
	var done atomic.Bool
	go func() { s.writer.Wait(); done.Store(true) }()
	Await(s.t, "room in the input of "+s.ID, done.Load)
}

// Pipe sends text as it is, and then the end of input.
func (s *Source) Pipe(text string) {
	s.writer.Go(func() {
		_, _ = s.W.WriteString(text) // The test misses whatever is not written.
		_ = s.W.Close()
	})
}

// AwaitRead waits until the member has taken everything out of the pipe.
func (s *Source) AwaitRead() {
	s.t.Helper()
	Await(s.t, "the input of "+s.ID+" to be read", func() bool {
		unread, err := unix.IoctlGetInt(int(s.R.Fd()), unix.TIOCINQ)
		require.NoError(s.t, err)
		return unread == 0
	})
}

func ParseLine(data []byte) (id string, n int, ok bool) {
	fields := bytes.SplitN(data, []byte(" "), 3)
	if len(fields) < 3 || !bytes.HasPrefix(data, []byte("#")) {
		return "", 0, false
	}
	n, err := strconv.Atoi(string(fields[1]))
	return string(fields[0][1:]), n, err == nil
}
