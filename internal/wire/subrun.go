package wire

import (
	"encoding/binary"

	"github.com/urgc/urgc/internal/wire/codec"
)

// Report is what a member says of itself. Alone it is the paper's request; a
// decision and a hold each carry their coordinator's.
type Report struct {
	View     ViewNumber
	Subrun   Subrun // the sender accepts no decision of an earlier subrun
	Accepted Subrun // the last decision that it accepted in this view
	Tip      Stamp  // the log of that decision: the paper's order_p
	Final    Stamp  // the mark: this log is final
	History  Index  // it needs no entry up to here: the paper's history_p
	Skip     Set    // who is passed over as coordinator
	Buffer   uint64 // its receive buffer, in KiB
	NACK     bool   // it has waited too long in Subrun
	Leaving  bool   // it asks for a view without itself
	Zombie   bool   // it votes, but delivers no more
	// Unsaved says that the sender has yet to save this vote, so nobody may count it.
	// It needs FeaturePipeline.
	Unsaved bool `json:",omitzero"`
}

func (m *Report) put(b []byte) []byte {
	b = codec.PutFlags(b, m.NACK, m.Leaving, m.Zombie, m.Unsaved)
	b = codec.PutNumber(codec.PutNumber(codec.PutNumber(b, m.View), m.Subrun), m.Accepted)
	b = putStamp(putStamp(b, m.Tip), m.Final)
	return codec.PutNumber(codec.PutNumber(codec.PutNumber(b, m.History), m.Skip), m.Buffer)
}

func (m *Report) read(r *reader) {
	r.Flags(&m.NACK, &m.Leaving, &m.Zombie, &m.Unsaved)
	m.View, m.Subrun, m.Accepted = ViewNumber(r.Number()), Subrun(r.Number()), Subrun(r.Number())
	m.Tip, m.Final = r.stamp(), r.stamp()
	m.History, m.Skip, m.Buffer = Index(r.Number()), r.set(), r.UpTo(1<<30)
	r.Require(m.Accepted < m.Subrun)
}

// Append encodes the report as a request.
func (m *Report) Append(b []byte) []byte { return m.put(append(b, byte(KindRequest))) }

// Decode reads a request.
func (m *Report) Decode(frame []byte) error {
	r := open(frame, KindRequest)
	m.read(&r)
	return r.Err()
}

// Decision is the outcome of subrun Accepted: the log Tip. The coordinator has
// accepted it already, so its report doubles as its request for the next
// subrun, and names that subrun.
type Decision struct {
	Report
	Heard Set // who answered the coordinator lately
	// Prompted says that a NACK came first, so the wait may have been for a
	// lost datagram and is no measure of the round trip.
	Prompted bool
	Entry    Entry // the tip itself, if Extends
}

// Extends reports whether the decision adds an entry to the log. Otherwise it
// is empty and proposes an older log again.
func (m *Decision) Extends() bool { return m.Tip.View == m.View && m.Tip.Subrun == m.Accepted }

// Append encodes the decision.
func (m *Decision) Append(b []byte) []byte {
	b = codec.PutFlags(codec.PutNumber(m.put(append(b, byte(KindDecision))), m.Heard), m.Prompted)
	if m.Extends() {
		b = m.Entry.putBody(b)
	}
	return b
}

// Decode reads a decision, reusing m's storage.
func (m *Decision) Decode(frame []byte) error {
	r := open(frame, KindDecision)
	m.read(&r)
	r.Require(m.Accepted != 0)
	m.Heard = r.set()
	r.Flags(&m.Prompted)
	if m.Extends() {
		m.Entry.readBody(&r, m.Tip)
	}
	return r.Err()
}

// Hold says that the coordinator is there and has not decided.
type Hold struct {
	Report
	Quorum  bool // it has requests from a majority
	Blocked bool // a slow reader keeps it from ordering more
}

// Append encodes the hold.
func (m *Hold) Append(b []byte) []byte {
	return codec.PutFlags(m.put(append(b, byte(KindHold))), m.Quorum, m.Blocked)
}

// Decode reads a hold.
func (m *Hold) Decode(frame []byte) error {
	r := open(frame, KindHold)
	m.read(&r)
	r.Flags(&m.Quorum, &m.Blocked)
	return r.Err()
}

// Append encodes the entry as an item of a Log.
func (e *Entry) Append(b []byte) []byte { return e.putBody(putStamp(b, e.Stamp)) }

func (e *Entry) putBody(b []byte) []byte {
	b = codec.PutNumber(codec.PutNumber(b, e.Parent.View), e.Parent.Subrun)
	b = codec.PutNumber(b, uint64(len(e.Cuts)))
	for _, c := range e.Cuts {
		b = codec.PutNumber(append(b, byte(c.Source)), c.UpTo)
	}
	b = codec.PutFlags(b, !e.Change.None(), e.Change.Add.ID != 0, e.Before != 0)
	if !e.Change.None() {
		b = append(codec.PutNumber(b, e.Change.Remove), byte(e.Change.First))
	}
	if e.Change.Add.ID != 0 {
		b = putMember(b, e.Change.Add)
	}
	if e.Before != 0 {
		b = codec.PutWord(b, e.Before)
		for _, c := range e.Cuts {
			b = binary.BigEndian.AppendUint32(b, c.Checksum)
		}
	}
	return b
}

func (e *Entry) readBody(r *reader, at Stamp) {
	r.Require(at.Index != 0)
	*e = Entry{Stamp: at, Cuts: e.Cuts[:0]}
	e.Parent = Stamp{at.Index - 1, ViewNumber(r.Number()), Subrun(r.Number())}
	for i := range r.Count(MaxMembers) {
		e.Cuts = append(e.Cuts, Cut{Source: r.rank(), UpTo: Seq(r.Number())})
		r.Require(i == 0 || e.Cuts[i-1].Source < e.Cuts[i].Source)
	}
	var changes, adds, sealed bool
	r.Flags(&changes, &adds, &sealed)
	if changes {
		e.Change.Remove, e.Change.First = r.set(), r.rank()
	}
	if adds {
		e.Change.Add = r.member()
	}
	if sealed {
		e.Before = Sum(r.Word())
		for i := range e.Cuts {
			if b := r.Take(4); b != nil {
				e.Cuts[i].Checksum = binary.BigEndian.Uint32(b)
			}
		}
	}
	r.Require(changes != e.Change.None() && sealed == (e.Before != 0))
}
