package wire

import "github.com/urgc/urgc/internal/wire/codec"

// KindLimit reports a link that is full. Only a member that has pledged sends it.
const KindLimit Kind = 22

// Rate is bytes of chunks a second.
type Rate uint64

// Limit says how fast each source may send, for all of it to reach the frame's sender.
type Limit struct{ Rate Rate }

// Append encodes the frame.
func (m *Limit) Append(b []byte) []byte { return codec.PutNumber(append(b, byte(KindLimit)), m.Rate) }

// Decode reads the frame.
func (m *Limit) Decode(frame []byte) error {
	r := open(frame, KindLimit)
	m.Rate = Rate(r.Number())
	return r.Err()
}
