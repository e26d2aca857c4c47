package uic

import (
	"bytes"
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/wire"
)

// ErrNoQueue means that no work queue has that name, or takes that subject.
var ErrNoQueue = jobs.ErrNoQueue

// QueueStatus describes a work queue.
type QueueStatus struct {
	Name, Pattern string
	// These are as in WorkOptions.
	Deal       Deal
	Tries      int
	RetryDelay time.Duration
	MaxJobs    int

	Workers int
	// Each job is in one of these counts, and in Bytes.
	Waiting, InFlight, SetAside int
	Bytes                       int
	// Full says that it has refused a message, and that no job has come or gone since.
	Full bool
	// These count since the queue was made: jobs, tries that came to nothing, and messages.
	Acked, FailedTries, Refused uint64
}

func queueStatus(m *jobs.Machine) (list []QueueStatus) {
	for _, q := range m.Status() {
		list = append(list, QueueStatus{
			Name: q.Name, Pattern: q.Pattern, Deal: Deal(q.Policy), Tries: int(q.Tries), RetryDelay: q.Delay.Duration(), MaxJobs: int(q.MaxJobs),
			Workers: q.Workers, Waiting: q.Waiting, InFlight: q.Dealt, SetAside: q.Aside, Bytes: q.Bytes, Full: q.Full,
			Acked: q.Acked, FailedTries: q.Retried, Refused: q.Refused,
		})
	}
	return list
}

// SetAsideJob is a job that has had its last try.
type SetAsideJob struct {
	Order           Order
	Sender, Subject string
	Data            []byte
	Tries           int
	// Cause is why the last came to nothing: "failed", "timed out" or "worker lost".
	Cause string
}

// SetAsideJobs lists those of a queue in the order in which it gave up on them, as far
// as this member has got in the log. It fails with ErrNoQueue.
func (m *Member) SetAsideJobs(queue string) (iter.Seq[SetAsideJob], error) {
	var all iter.Seq[jobs.Job]
	var found bool
	if m.driver.do(func() { all, found = m.machine.current.entity.Agent().Jobs().Aside(queue) }); !found {
		return nil, noQueue(queue)
	}
	return func(yield func(SetAsideJob) bool) {
		for j := range all {
			if !yield(SetAsideJob{Order(j.Order), string(j.Sender), string(j.Subject), bytes.Clone(j.Data), int(j.Tries), j.Setback.String()}) {
				return
			}
		}
	}, nil
}

// RetryJobs puts a job that is set aside at the end of its queue, with all its tries, or
// every such job if order is zero. It returns how many there were. It fails as Request
// does, or with ErrNoQueue.
func (m *Member) RetryJobs(ctx context.Context, queue string, order Order) (int, error) {
	return m.command(ctx, jobs.Retry, queue, order)
}

// DropJobs is like RetryJobs, and discards them for good.
func (m *Member) DropJobs(ctx context.Context, queue string, order Order) (int, error) {
	return m.command(ctx, jobs.Drop, queue, order)
}

// DeleteQueue discards a queue with all its jobs, and returns how many those were. Its
// workers end with ErrNoQueue. It fails as RetryJobs does.
func (m *Member) DeleteQueue(ctx context.Context, queue string) (int, error) {
	return m.command(ctx, jobs.Delete, queue, 0)
}

func (m *Member) command(ctx context.Context, verb jobs.Verb, queue string, order Order) (int, error) {
	if !wire.ValidName(queue) {
		return 0, notSent(noQueue(queue))
	}
	if err := m.awaitFeature(ctx, wire.FeatureServices); err != nil {
		return 0, err
	}
	c := &jobs.Command{Verb: verb, Caller: m.sendQueue.caller, Queue: queue, Order: wire.Order(min(order, wire.MaxOrder))}
	confirm, err := m.request(ctx, Message{}, c)
	if err == nil && confirm.Order == 0 {
		err = notSent(noQueue(queue))
	}
	if err != nil {
		return 0, err
	}
	return int(confirm.Order - 1), nil
}

func noQueue(name string) error {
	return fmt.Errorf("%w: %.80q is none of those in the status", ErrNoQueue, name)
}
