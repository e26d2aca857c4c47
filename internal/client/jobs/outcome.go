package jobs

import (
	"errors"
	"fmt"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// What an Outcome's error can match.
var (
	ErrFull     = builtin.ErrFull
	ErrNoQueue  = errors.New("no such queue")
	ErrNotAcked = errors.New("not acknowledged")
	ErrPattern  = errors.New("the queue has another pattern")
)

// Problem says why an operation has failed.
type Problem uint64

// The problems. Those before SetAside mean that the operation has changed nothing.
const (
	QueueFull Problem = iota + 1
	GroupFull
	ManyWaits
	NoQueue
	ManyQueues
	ManyWorkers
	OtherPattern
	NoWorker
	SetAside
	Deleted
)

// Outcome answers a call. The zero value is success.
type Outcome struct {
	Problem Problem
	Text    string     // the queue's name, or for OtherPattern its pattern
	Order   wire.Order // of a message that was delivered
	Worker  WorkerID
}

// Append encodes the outcome.
func (o Outcome) Append(b []byte) []byte {
	return codec.PutNumber(codec.PutNumber(codec.PutBytes(codec.PutNumber(b, o.Problem), o.Text), o.Order), o.Worker)
}

// Decode reads an outcome.
func (o *Outcome) Decode(b []byte) error {
	r := codec.Reader{Rest: b}
	*o = Outcome{Problem(r.Number()), string(r.Bytes(wire.MaxText)), wire.Order(r.Number()), WorkerID(r.Number())}
	return r.Err()
}

// Err puts the problem into words.
func (o Outcome) Err() error {
	const cure = "start more workers, drop the jobs that are set aside, or delete a queue that nobody needs"
	switch o.Problem {
	case 0:
		return nil
	case QueueFull:
		return fmt.Errorf("%w: the queue %q is full: %s", ErrFull, o.Text, cure)
	case GroupFull:
		return fmt.Errorf("%w: the queue %q is full, since all queues together hold %d MiB: %s", ErrFull, o.Text, MaxBytes>>20, cure)
	case ManyWaits:
		return fmt.Errorf("%w: %d messages wait for acknowledgements: start more workers", ErrFull, MaxWaits)
	case NoQueue:
		return fmt.Errorf("%w: none takes this subject, so nobody could acknowledge the message: start a worker first", ErrNoQueue)
	case ManyQueues:
		return fmt.Errorf("%w: the group has %d work queues: delete one that nobody needs", ErrFull, MaxQueues)
	case ManyWorkers:
		return fmt.Errorf("%w: a group takes %d workers, which may hold %d jobs in all: stop some, or let each hold fewer", ErrFull, MaxWorkers, MaxWindows)
	case OtherPattern:
		return fmt.Errorf("%w, %s: give that, choose another name, or delete the queue", ErrPattern, o.Text)
	case NoWorker:
		return fmt.Errorf("%w: it was deleted", ErrNoQueue)
	case SetAside:
		return fmt.Errorf("%w: the message was delivered as number %d, and the queue %q has set it aside after its last try", ErrNotAcked, o.Order, o.Text)
	case Deleted:
		return fmt.Errorf("%w: the message was delivered as number %d, and then the queue %q was deleted", ErrNotAcked, o.Order, o.Text)
	default:
		return fmt.Errorf("%w: this one does not know the queues' problem %d: upgrade it", wire.ErrTooOld, o.Problem)
	}
}
