package main

import (
	"bytes"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/spf13/cobra"
)

const (
	// maxQueuedLines bounds the log that waits for standard error. The oldest lines
	// make room, since the last ones say why a process has ended.
	maxQueuedLines = 1024
	// lineWait is how long the first line of a backlog holds up its writer.
	lineWait = 100 * time.Millisecond
)

// logQueue stands between a process that must keep running and its standard error,
// which blocks when a journal or a container runtime stops reading. While that is
// read, a line is out when Write returns, in its place among the lines of the output.
type logQueue struct {
	out io.Writer

	mu      sync.Mutex
	lines   [][]byte
	dropped int
	drained chan struct{} // nil unless a goroutine is writing
}

// queueLog puts a queue before the command's standard error, and returns a logger on it.
func queueLog(cmd *cobra.Command) *slog.Logger {
	q := &logQueue{out: cmd.ErrOrStderr()}
	cmd.SetErr(q)
	return slog.New(slog.NewTextHandler(q, nil))
}

// flushLog gives the last lines of a command some time to get out.
func flushLog(cmd *cobra.Command) {
	if q, ok := cmd.ErrOrStderr().(*logQueue); ok {
		q.await(flushWait)
	}
}

func (q *logQueue) Write(line []byte) (int, error) {
	q.mu.Lock()
	if len(q.lines) == maxQueuedLines {
		q.lines, q.dropped = q.lines[1:], q.dropped+1
	}
	q.lines = append(q.lines, bytes.Clone(line))
	first := q.drained == nil
	if first {
		q.drained = make(chan struct{})
		go q.drain()
	}
	q.mu.Unlock()
	if first {
		q.await(lineWait)
	}
	return len(line), nil
}

func (q *logQueue) await(patience time.Duration) {
	q.mu.Lock()
	drained := q.drained
	q.mu.Unlock()
	if drained != nil {
		select {
		case <-drained:
		case <-time.After(patience):
		}
	}
}

func (q *logQueue) drain() {
	for line, dropped := q.next(); line != nil; line, dropped = q.next() {
		if dropped != 0 {
			slog.New(slog.NewTextHandler(q.out, nil)).Warn("standard error was not being read, so log lines were dropped", "lines", dropped)
		}
		_, _ = q.out.Write(line) // there is nowhere to report it
	}
}

// next takes a line, and the count of those dropped before it. Nil ends the drain.
func (q *logQueue) next() (line []byte, dropped int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.lines) == 0 {
		close(q.drained)
		q.drained = nil
		return nil, 0
	}
	line, dropped = q.lines[0], q.dropped
	q.lines, q.dropped = q.lines[1:], 0
	return line, dropped
}
