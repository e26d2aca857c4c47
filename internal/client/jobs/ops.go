package jobs

import (
	"cmp"
	"time"

	"github.com/urgc/urgc/internal/client/subject"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// The operations, as builtin calls.
const (
	OpJoin        wire.OpKind = iota + 19 // Data is a Join
	OpReport                              // Data is a Report
	OpPublishSome                         // Subject and Data are a message, which one of its queues must acknowledge
	OpPublishAll                          // and here all of them
)

// Policy is how a queue chooses the worker for a job.
type Policy uint64

// The policies.
const (
	RoundRobin Policy = iota + 1
	LeastCost
	Sorted
)

// Millis is a length of time in the log.
type Millis uint64

// MillisOf rounds up.
func MillisOf(d time.Duration) Millis { return Millis((d + time.Millisecond - 1) / time.Millisecond) }

// Duration converts back.
func (m Millis) Duration() time.Duration { return time.Duration(m) * time.Millisecond }

func readMillis(r *codec.Reader) Millis { return Millis(r.UpTo(uint64(MillisOf(MaxWait)))) }

// Settings belong to a queue. In a Join, zero keeps what the queue has.
type Settings struct {
	Policy  Policy
	Tries   uint64
	Delay   Millis // after a failure
	MaxJobs uint64
}

var defaults = Settings{Policy: RoundRobin, Tries: 5, Delay: 1000, MaxJobs: MaxJobs}

func (s Settings) over(old Settings) Settings {
	return Settings{
		cmp.Or(s.Policy, old.Policy), cmp.Or(s.Tries, old.Tries), cmp.Or(s.Delay, old.Delay), cmp.Or(s.MaxJobs, old.MaxJobs),
	}
}

func (s *Settings) append(b []byte) []byte {
	return codec.PutNumber(codec.PutNumber(codec.PutNumber(codec.PutNumber(b, s.Policy), s.Tries), s.Delay), s.MaxJobs)
}

func readSettings(r *codec.Reader) Settings {
	return Settings{Policy(r.UpTo(uint64(Sorted))), r.UpTo(MaxTries), readMillis(r), r.UpTo(MaxJobs)}
}

// Join makes a worker, and its queue if there is none.
type Join struct {
	Queue, Pattern string
	Settings
	Cost    uint64
	Window  int    // the jobs that it may hold
	Timeout Millis // for one try
}

// Append encodes the operation.
func (m *Join) Append(b []byte) []byte {
	b = m.append(codec.PutBytes(codec.PutBytes(b, m.Queue), m.Pattern))
	return codec.PutNumber(codec.PutNumber(codec.PutNumber(b, m.Cost), uint64(m.Window)), m.Timeout)
}

// Decode reads the operation.
func (m *Join) Decode(b []byte) error {
	r := codec.Reader{Rest: b}
	m.Queue, m.Pattern = readNames(&r)
	m.Settings, m.Cost, m.Window, m.Timeout = readSettings(&r), r.Number(), r.Count(MaxWindow), readMillis(&r)
	r.Require(m.Window != 0)
	return r.Err()
}

func readNames(r *codec.Reader) (queue, pattern string) {
	queue, pattern = string(r.Bytes(wire.MaxName)), string(r.Bytes(wire.MaxText))
	r.Require(wire.ValidName(queue) && subject.CheckPattern(pattern) == nil)
	return queue, pattern
}

// Verdict is what a worker says of a job.
type Verdict uint64

// The verdicts.
const (
	Ack    Verdict = iota
	Fail           // it costs the job a try
	Return         // the worker has not begun it
)

// Run gives one verdict on deals that follow one another.
type Run struct {
	Verdict Verdict
	First   DealNumber
	Count   int
}

// Report is a batch of one worker's verdicts.
type Report struct {
	Worker WorkerID
	// Stop says that it takes no more jobs, and gives back the deals after Begun.
	Stop  bool
	Begun DealNumber
	Leave bool // it is gone
	Runs  []Run
}

func (m *Report) add(v Verdict, n DealNumber) {
	if i := len(m.Runs) - 1; i >= 0 && m.Runs[i].Verdict == v && m.Runs[i].First+DealNumber(m.Runs[i].Count) == n {
		m.Runs[i].Count++
	} else {
		m.Runs = append(m.Runs, Run{v, n, 1})
	}
}

// Append encodes the report.
func (m *Report) Append(b []byte) []byte {
	b = codec.PutFlags(codec.PutNumber(codec.PutNumber(b, m.Worker), m.Begun), m.Stop, m.Leave)
	b = codec.PutNumber(b, uint64(len(m.Runs)))
	for _, run := range m.Runs {
		b = codec.PutNumber(codec.PutNumber(codec.PutNumber(b, run.Verdict), run.First), uint64(run.Count))
	}
	return b
}

// Decode reads a report, reusing m's storage.
func (m *Report) Decode(b []byte) error {
	r := codec.Reader{Rest: b}
	*m = Report{Worker: WorkerID(r.Number()), Begun: DealNumber(r.Number()), Runs: m.Runs[:0]}
	r.Flags(&m.Stop, &m.Leave)
	for range r.Count(MaxWindow) {
		m.Runs = append(m.Runs, Run{Verdict(r.UpTo(uint64(Return))), DealNumber(r.Number()), r.Count(MaxWindow)})
	}
	return r.Err()
}

// RecordCommand is a Command in a member's stream.
const RecordCommand wire.RecordKind = 8

// Verb says what a Command does.
type Verb uint64

// The verbs.
const (
	Delete Verb = iota + 1 // the queue, with its jobs and its workers' places
	Retry                  // jobs that are set aside
	Drop                   // likewise
)

// Command is an operator's.
type Command struct {
	Verb   Verb
	Caller wire.Nonce // as in wire.Once
	Queue  string
	Order  wire.Order // of one job, or zero for all
}

// Append adds the whole record to a stream.
func (m *Command) Append(b []byte) []byte {
	body := codec.PutNumber(codec.PutBytes(codec.PutWord(codec.PutNumber(nil, m.Verb), m.Caller), m.Queue), m.Order)
	return append(wire.AppendRecordHeader(b, RecordCommand, len(body)), body...)
}

// Decode reads a record's body.
func (m *Command) Decode(body []byte) error {
	r := codec.Reader{Rest: body}
	if m.Verb = Verb(r.Number()); m.Verb > Drop {
		return wire.ErrUnknown
	}
	m.Caller, m.Queue, m.Order = wire.Nonce(r.Word()), string(r.Bytes(wire.MaxName)), wire.Order(r.Number())
	r.Require(m.Verb != 0)
	return r.Err()
}
