package site

import (
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// Op says what an Input does, and so which of its fields count.
type Op byte

// The inputs. Each may reach the log twice, or late, and then does nothing.
const (
	OpBatch   Op = iota + 1 // Port, Batch
	OpFound                 // Lineage, Top: the site begins afresh under this ID
	OpTick                  // Now
	OpOpen                  // Entity, Name; for whichever site this is
	OpInstall               // Peer, Lineage and Term of a child
	OpAdopt                 // Peer and Lineage of a parent, and the next Term
	OpDetach                // Term, Top, Removed: the site forgets its parent
	OpRemove                // Port
	OpClaim                 // Port, Old, New, Name of the member
)

// Input is one record of a site's log.
type Input struct {
	Op   Op
	Site ID // it counts only at this one
	Port PortID
	Batch

	Now          Ticks
	Entity       EntityID
	Peer         ID
	Lineage      Lineage
	Term         Term
	Old, New     Nonce
	Name         string
	Top, Removed bool
}

// AppendBatchHead begins an OpBatch, which an encoded Batch completes.
func AppendBatchHead(b []byte, site ID, port PortID) []byte {
	return codec.PutNumber(codec.PutWord(append(b, byte(OpBatch)), site), port)
}

// Append encodes the input.
func (m *Input) Append(b []byte) []byte {
	if m.Op == OpBatch {
		return m.Batch.Append(AppendBatchHead(b, m.Site, m.Port))
	}
	b = codec.PutNumber(codec.PutNumber(codec.PutWord(append(b, byte(m.Op)), m.Site), m.Port), m.Now)
	if m.Op == OpTick {
		return b
	}
	b = codec.PutNumber(codec.PutWord(codec.PutWord(codec.PutWord(b, m.Entity), m.Peer), m.Lineage), m.Term)
	return codec.PutFlags(codec.PutBytes(codec.PutWord(codec.PutWord(b, m.Old), m.New), m.Name), m.Top, m.Removed)
}

// Decode reads an input. The Data of its items points into body.
func (m *Input) Decode(body []byte) error {
	r := &codec.Reader{Rest: body}
	if *m = (Input{Op: Op(r.UpTo(127)), Site: readID(r), Port: PortID(r.Number())}); m.Op > OpClaim {
		return wire.ErrUnknown
	}
	if r.Require(m.Op != 0); m.Op == OpBatch {
		m.read(r)
	} else if m.Now = Ticks(r.Number()); m.Op != OpTick {
		m.Entity, m.Peer, m.Lineage, m.Term = EntityID(r.Word()), readID(r), Lineage(r.Word()), Term(r.Number())
		m.Old, m.New, m.Name = Nonce(r.Word()), Nonce(r.Word()), readName(r)
		r.Flags(&m.Top, &m.Removed)
	}
	return r.Err()
}
