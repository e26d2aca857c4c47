package builtin

import (
	"encoding/binary"
	"fmt"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// Set is the machines of one member, with their answers.
type Set struct {
	log      Log
	specs    []Spec
	machines []Machine
	call     Call
	message  Message
}

// NewSet returns machines that stand at the start of the log. It calls ready for
// each answer that they make.
func NewSet(specs []Spec, ready func(CallID)) *Set {
	s := &Set{specs: specs, log: Log{ready: ready, replies: map[CallID]reply{}}}
	for _, spec := range specs {
		s.machines = append(s.machines, spec.New(&s.log))
	}
	return s
}

// Machine returns the one that takes a kind of operation, or nil.
func (s *Set) Machine(kind wire.OpKind) Machine {
	for i, spec := range s.specs {
		if spec.First <= kind && kind <= spec.Last {
			return s.machines[i]
		}
	}
	return nil
}

// Advance says where the log stands. It comes before each event.
func (s *Set) Advance(now wire.Ticks, last wire.Order) { s.log.now, s.log.order = now, last }

// Call runs an operation, and returns the message that it delivers, if any.
func (s *Set) Call(c Call) (delivered *Message) {
	l := &s.log
	l.replies[c.ID] = reply{kind: c.Kind}
	m := s.Machine(c.Kind)
	if m == nil {
		l.Refuse(c.ID, Invalid, "it is of an unknown kind")
		return nil
	}
	s.call, l.calling = c, true
	m.Call(&s.call)
	delivered, l.delivered = l.delivered, nil
	s.call, l.calling = Call{}, false
	return delivered
}

// Reply gives what to tell the client of a call. It is empty while that waits, and
// never changes afterwards. Ours is false for an operation that no machine has had.
func (s *Set) Reply(id CallID) (b []byte, ours bool) {
	r, ours := s.log.replies[id]
	return r.bytes, ours
}

// Release forgets a call at its client's word, and cancels it if it still waits.
func (s *Set) Release(id CallID) {
	if r, ok := s.log.drop(id); ok && len(r.bytes) == 0 {
		if m := s.Machine(r.kind); m != nil {
			m.Cancel(id)
		}
	}
}

// Drop forgets a call of a session that is about to End.
func (s *Set) Drop(id CallID) { s.log.drop(id) }

// End tells the machines of a session that is over.
func (s *Set) End(session wire.SessionID) {
	for _, m := range s.machines {
		m.End(session)
	}
}

// Tick tells them that the clock has moved.
func (s *Set) Tick() {
	for _, m := range s.machines {
		m.Tick()
	}
}

// Message tells them of a message with a subject.
func (s *Set) Message(msg Message) {
	s.message = msg
	for _, m := range s.machines {
		m.Message(&s.message)
	}
	s.message.Data = nil
}

// Append encodes the answers, and the state of each machine that has any.
func (s *Set) Append(b []byte) []byte {
	b = s.log.append(b)
	for i, m := range s.machines {
		// The length is filled in afterwards, since a state may be too large to copy.
		start := len(b)
		b = codec.PutWord(append(b, byte(s.specs[i].First)), uint64(0))
		head := len(b)
		if b = m.Append(b); len(b) == head {
			b = b[:start]
		} else {
			binary.BigEndian.PutUint64(b[start+1:], uint64(len(b)-head))
		}
	}
	return b
}

// Read takes up what Append wrote, in a new set.
func (s *Set) Read(state []byte) error {
	if len(state) == 0 {
		return nil
	}
	r := codec.Reader{Rest: state}
	for s.log.read(&r); len(r.Rest) != 0; {
		kind, size := wire.OpKind(r.Take(1)[0]), r.Word()
		r.Require(size <= wire.MaxBuiltin)
		section := codec.Reader{Rest: r.Take(int(size % (wire.MaxBuiltin + 1)))}
		m := s.Machine(kind)
		if r.Require(m != nil); r.Err() == nil {
			m.Read(&section)
			r.Require(section.Err() == nil)
		}
	}
	if err := r.Err(); err != nil {
		return fmt.Errorf("cannot read the built-in services in a checkpoint: %w", err)
	}
	return nil
}
