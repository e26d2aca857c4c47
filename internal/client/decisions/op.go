// Package decisions is the built-in machine for consensus, and the encoding of the calls
// to it. The first proposal that is ordered under a name is the decision. T-Broadcast is
// consensus between a sender's message and anybody's suspicion of that sender.
package decisions

import (
	"errors"
	"strings"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

const (
	// MaxValue bounds a proposal.
	MaxValue = 1 << 20
	// MaxName bounds the name of a decision, which for a broadcast includes its sender's.
	MaxName = builtin.MaxName + wire.MaxName + len("@/")
)

// BroadcastName names the decision on a sender's broadcast.
func BroadcastName(sender, name string) string { return "@" + sender + "/" + name }

// IsBroadcast reports whether a name is kept for those.
func IsBroadcast(name string) bool { return strings.HasPrefix(name, "@") }

// ErrReserved refuses a proposal under such a name.
var ErrReserved = errors.New(`names that start with "@" are kept for broadcasts: choose another`)

// CheckName says why a text cannot name a decision, be it on a broadcast or not.
func CheckName(name string) error {
	if IsBroadcast(name) {
		return builtin.CheckText(name, MaxName)
	}
	return builtin.CheckName(name)
}

// Verb says what an Op does.
type Verb byte

// The verbs. Each is answered with the Decision, or with nothing if there is none.
const (
	Propose Verb = iota + 1 // in a wire.OpBroadcast, under the caller's BroadcastName
	Suspect                 // proposes that a broadcast is given up
	Read
	Await  // Read, once there is a decision
	Forget // its answer has no value
)

// Op is the data of a wire.OpDecide or a wire.OpBroadcast.
type Op struct {
	Verb  Verb
	Name  string
	Value []byte
}

// Append encodes the call.
func (o *Op) Append(b []byte) []byte {
	return codec.PutBytes(codec.PutBytes(codec.PutNumber(b, uint64(o.Verb)), o.Name), o.Value)
}

func (o *Op) decode(data []byte) error {
	r := codec.Reader{Rest: data}
	*o = Op{Verb(r.UpTo(uint64(Forget))), string(r.Bytes(MaxName)), r.Bytes(MaxValue)}
	r.Require(o.Verb != 0 && o.Name != "")
	return r.Err()
}

// Decision is what holds under a name. It never changes.
type Decision struct {
	Name      string
	Proposer  string
	Order     wire.Order // of the last event before it
	Suspected bool
	Value     []byte
}

func (d *Decision) append(b []byte) []byte {
	b = codec.PutBytes(codec.PutBytes(codec.PutFlags(b, d.Suspected), d.Name), d.Proposer)
	return codec.PutBytes(codec.PutNumber(b, d.Order), d.Value)
}

func (d *Decision) read(r *codec.Reader) {
	r.Flags(&d.Suspected)
	d.Name, d.Proposer = string(r.Bytes(MaxName)), string(r.Bytes(wire.MaxName))
	d.Order, d.Value = wire.Order(r.Number()), r.Bytes(MaxValue)
}

// ReadAnswer decodes an answer, into which the value points. It gives nil for no decision.
func ReadAnswer(answer []byte) (d *Decision, err error) {
	if len(answer) != 0 {
		r := codec.Reader{Rest: answer}
		d = new(Decision)
		d.read(&r)
		err = r.Err()
	}
	return d, err
}
