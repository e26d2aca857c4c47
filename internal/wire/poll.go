package wire

import "github.com/urgc/urgc/internal/wire/codec"

// The frames of a read barrier. They are sent only once FeatureServices is on.
const (
	KindPoll      Kind = 26
	KindPollReply Kind = 27
)

// Round counts one process's polls from 1.
type Round uint64

// Poll asks each voter what it has accepted.
type Poll struct {
	// Nonce is drawn at each start, since a durable member keeps its identity and counts afresh.
	Nonce Nonce
	Round Round
}

// Append encodes the frame.
func (m *Poll) Append(b []byte) []byte { return m.put(append(b, byte(KindPoll))) }

func (m *Poll) put(b []byte) []byte { return codec.PutNumber(codec.PutWord(b, m.Nonce), m.Round) }

// Decode reads the frame.
func (m *Poll) Decode(frame []byte) error {
	r := open(frame, KindPoll)
	*m = r.poll()
	return r.Err()
}

func (r *reader) poll() Poll { return Poll{Nonce(r.Word()), Round(r.Number())} }

// PollReply answers a Poll. It promises nothing, so it need not wait for the disk.
type PollReply struct {
	Poll     Poll
	View     ViewNumber
	Accepted Subrun // the last decision that the sender accepted in that view, or zero
	Tip      Index  // the end of that decision's log
}

// Append encodes the frame.
func (m *PollReply) Append(b []byte) []byte {
	b = m.Poll.put(append(b, byte(KindPollReply)))
	return codec.PutNumber(codec.PutNumber(codec.PutNumber(b, m.View), m.Accepted), m.Tip)
}

// Decode reads the frame.
func (m *PollReply) Decode(frame []byte) error {
	r := open(frame, KindPollReply)
	*m = PollReply{r.poll(), ViewNumber(r.Number()), Subrun(r.Number()), Index(r.Number())}
	return r.Err()
}
