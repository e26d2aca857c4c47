package jobs

import (
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// Setback says why a job's last try came to nothing.
type Setback uint64

// The setbacks.
const (
	Failed Setback = iota + 1
	TimedOut
	WorkerLost
)

func (s Setback) String() string {
	return [...]string{"", "failed", "timed out", "worker lost"}[s]
}

// Job is a message in one queue. Its slices never change.
type Job struct {
	Order   wire.Order
	Session wire.SessionID
	Sender  []byte
	Subject []byte
	Data    []byte
	// Tries counts those that came to nothing.
	Tries   uint64
	Setback Setback

	awaited bool       // its publisher may be waiting
	due     wire.Ticks // of its next try
}

// overhead is what a job counts for, besides its texts. It exceeds what the encoding adds.
const overhead = 64

func (j *Job) cost() int { return len(j.Sender) + len(j.Subject) + len(j.Data) + overhead }

func (j *Job) append(b []byte) []byte {
	b = codec.PutNumber(codec.PutNumber(codec.PutNumber(b, j.Order), j.Session), j.Tries)
	b = codec.PutNumber(codec.PutNumber(codec.PutFlags(b, j.awaited), j.Setback), j.due)
	return codec.PutBytes(codec.PutBytes(codec.PutBytes(b, j.Sender), j.Subject), j.Data)
}

// Decode reads the job that begins b, into which it then points, and returns its size.
func (j *Job) Decode(b []byte) (size int, err error) {
	r := codec.Reader{Rest: b}
	j.Order, j.Session, j.Tries = wire.Order(r.Number()), wire.SessionID(r.Number()), r.UpTo(MaxTries)
	r.Flags(&j.awaited)
	j.Setback, j.due = Setback(r.UpTo(uint64(WorkerLost))), wire.Ticks(r.Number())
	j.Sender, j.Subject, j.Data = r.Bytes(wire.MaxText), r.Bytes(wire.MaxText), r.Bytes(wire.MaxMessage)
	return len(b) - len(r.Rest), r.Err()
}

// first splits off the first of some jobs that are known to be whole.
func first(records []byte) (j Job, record, rest []byte) {
	size, _ := j.Decode(records)
	return j, records[:size:size], records[size:]
}
