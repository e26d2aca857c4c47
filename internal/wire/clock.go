package wire

import "github.com/urgc/urgc/internal/wire/codec"

// RecordClock is a Reading. It needs FeatureServices, and is delivered as a message
// with ClockSubject, which no subscriber gets.
const RecordClock RecordKind = 5

// ClockSubject has no slash, so no sender can give it to a message.
const ClockSubject = "clock"

// Micros is microseconds: a span, or a time since 1970.
type Micros uint64

// TimerID counts the times that a service has set a timer, from 1.
type TimerID uint64

// MaxOver bounds the timers that one Reading ends.
const MaxOver = 4096

// Reading is what one replica says of the time.
type Reading struct {
	Time Micros
	// Steady is for how long the group has run, by monotonic clocks.
	Steady Micros
	// Over is the timers that have run out at this replica.
	Over []TimerID
	// Seen is the last event that the replica had applied when it read its clock.
	Seen Order
	// View and Members are set while the replicas' clock knows of no view as late.
	View    ViewNumber
	Members []string
}

// Append adds the whole record to a stream.
func (m *Reading) Append(b []byte) []byte {
	body := putNumbers(codec.PutNumber(codec.PutNumber(nil, m.Time), m.Steady), m.Over)
	body = codec.PutNumber(codec.PutNumber(codec.PutNumber(body, m.Seen), m.View), uint64(len(m.Members)))
	for _, name := range m.Members {
		body = codec.PutBytes(body, name)
	}
	return append(AppendRecordHeader(b, RecordClock, len(body)), body...)
}

// Decode reads a record's body.
func (m *Reading) Decode(body []byte) error {
	r := read(body)
	*m = Reading{Time: Micros(r.Number()), Steady: Micros(r.Number())}
	m.Over = readNumbers(&r, m.Over, MaxOver)
	m.Seen, m.View = Order(r.Number()), ViewNumber(r.Number())
	for range r.Count(MaxMembers) {
		m.Members = append(m.Members, r.name())
	}
	return r.Err()
}
