package uic

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/wake"
)

// overdueGrace lets a worker that stops a job at its timeout report on it.
const overdueGrace = 10 * time.Second

var errOverdue = errors.New("the worker holds a job long past its timeout, and is dealt no more: call Ack or Fail for every job")

// unlessOverdue runs wait, and ends it once a job is long overdue. The group passes such a
// worker over and keeps its place, so a forgotten Ack would have it wait for ever.
func (w *Worker) unlessOverdue(ctx context.Context, wait func(context.Context) error) error {
	for {
		upTo, err := w.watchWhile(ctx, wait)
		if !errors.Is(err, errOverdue) {
			return err
		}
		// The body of a loop may have been slow, and have reported since.
		if n, _ := w.reporter.unsettled(upTo); n != 0 {
			return fmt.Errorf("%w (%d of the queue %q)", errOverdue, n, w.reporter.queue)
		}
	}
}

// watchWhile ends wait with errOverdue if a job up to the deal that it returns is overdue.
func (w *Worker) watchWhile(ctx context.Context, wait func(context.Context) error) (jobs.DealNumber, error) {
	watched, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	found := make(chan jobs.DealNumber, 1)
	go func() {
		defer close(found)
		for _, upTo := w.reporter.unsettled(0); ; {
			// Two waits, so that the grace still follows a pause of the whole process.
			if !wake.After(watched.Done(), w.timeout) || !wake.AfterRunning(watched.Done(), overdueGrace) {
				return
			}
			n, last := w.reporter.unsettled(upTo)
			if n != 0 {
				found <- upTo
				cancel(errOverdue)
				return
			}
			upTo = last
		}
	}()
	err := wait(watched)
	cancel(nil)
	return <-found, err
}
