package builtin

import (
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// Section frames the state of a machine that is too large to copy, and so appends
// none. It may follow what Set.Append wrote, and Set.Read then reads both.
func Section(first wire.OpKind, state wire.Parts) wire.Parts {
	if len(state) == 0 {
		return nil
	}
	return append(wire.Parts{codec.PutWord([]byte{byte(first)}, uint64(state.Size()))}, state...)
}

// Reject answers an operation that is no machine's, and that a machine keeps from running.
func (s *Set) Reject(id CallID, answer []byte) {
	s.log.replies[id] = reply{}
	s.log.Answer(id, answer)
}
