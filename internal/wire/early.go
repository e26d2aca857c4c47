package wire

import "github.com/urgc/urgc/internal/wire/codec"

// RecordEarly is a member's message that a reader may have ahead of the log. Its
// body is that of a RecordSubject, but the subject may be empty.
const RecordEarly RecordKind = 7

// AppendEarlyMessage adds a whole early message record to a stream.
func AppendEarlyMessage(b []byte, subject string, payload []byte) []byte {
	b = append(AppendRecordHeader(b, RecordEarly, 1+len(subject)+len(payload)), byte(len(subject)))
	return append(append(b, subject...), payload...)
}

// SplitEarly reads the body of a RecordEarly.
func SplitEarly(body []byte) (subject, payload []byte, err error) {
	if len(body) != 0 && body[0] == 0 {
		return nil, body[1:], nil
	}
	return SplitSubject(body)
}

// KindWitness says that its sender has delivered chunks which are still not ordered.
const KindWitness Kind = 30

// Witness speaks for a source that may be dead. In a log that is not sealed the sum is zero.
type Witness struct {
	Source MemberID
	Vouch  Vouch
}

// Append encodes the frame.
func (m *Witness) Append(b []byte) []byte {
	return m.Vouch.Append(codec.PutWord(append(b, byte(KindWitness)), m.Source))
}

// Decode reads the frame.
func (m *Witness) Decode(frame []byte) error {
	r := open(frame, KindWitness)
	if m.Source = MemberID(r.Word()); r.Err() != nil {
		return r.Err()
	}
	return m.Vouch.Decode(r.Rest)
}
