package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/urgc/urgc/cmd/urgcnode/internal/web"
	"github.com/urgc/urgc/uic"
)

const (
	// ackNotice is when send first says what it waits for.
	ackNotice = 3 * time.Second
	// refusalWait is how long a send that has failed waits to hear which later lines are refused too.
	refusalWait = time.Second

	ackAdvice = "a queue keeps it until a worker acknowledges it: see 'urgcnode queues'"
)

func (s *sender) setAcks(word string) error {
	var ok bool
	switch s.acks, ok = web.ParseAcks(word); {
	case !ok:
		return usagef("--acks %q: give none, some or all", word)
	case s.acks == uic.AcksNone:
	case s.subject == "":
		return usagef("--acks %s needs a --subject, by which work queues take a message", word)
	case s.k != 1:
		return usagef("--acks waits for workers and --replies for members: give one of them")
	}
	return nil
}

// awaitAcks is Await, and does not wait in silence.
func (s *sender) awaitAcks(ctx context.Context, call *uic.Call) (uic.Confirm, error) {
	if s.acks == uic.AcksNone || isClosed(call.Done()) {
		return call.Await(ctx)
	}
	defer time.AfterFunc(ackNotice, func() { s.log.Info("waiting for a line to be acknowledged: " + ackAdvice) }).Stop()
	confirm, err := call.Await(ctx)
	if errors.Is(err, uic.ErrOutcomeUnknown) {
		err = fmt.Errorf("not acknowledged: %w; if the line was delivered, %s", err, ackAdvice)
	}
	return confirm, err
}

// refusals lists the lines that the group has turned away. A full queue can have room again
// for a line that was on its way by then, so they need not be the last.
type refusals struct {
	ranges   [][2]lineNumber
	deadline time.Time
}

// note looks at a line from the first failure on.
func (r *refusals) note(ctx context.Context, n lineNumber, call *uic.Call) {
	if call == nil {
		return
	}
	if r.deadline.IsZero() {
		r.deadline = time.Now().Add(refusalWait)
	}
	ctx, cancel := context.WithDeadline(ctx, r.deadline)
	defer cancel()
	if _, err := call.Await(ctx); !errors.Is(err, uic.ErrNotSent) {
		return
	}
	if i := len(r.ranges) - 1; i >= 0 && r.ranges[i][1] == n-1 {
		r.ranges[i][1] = n
	} else {
		r.ranges = append(r.ranges, [2]lineNumber{n, n})
	}
}

func (r *refusals) account(confirmed, accepted lineNumber, failure error) string {
	holes := r.ranges
	if i := len(holes) - 1; i >= 0 && holes[i][1] >= accepted {
		accepted, holes = holes[i][0]-1, holes[:i]
	}
	text := account(confirmed, accepted, failure)
	if len(holes) == 0 {
		return text
	}
	var list []string
	for _, h := range holes {
		list = append(list, fmt.Sprintf("%d to %d", h[0], h[1]))
	}
	return strings.Replace(text, "and with no hole", "but for these, which were refused: "+strings.Join(list, ", "), 1)
}
