package wire

import (
	"cmp"

	"github.com/urgc/urgc/internal/wire/codec"
)

// KindCheck compares logs and groups. Only a member that has pledged sends it.
const KindCheck Kind = 20

// MaxLineage bounds the superseded groups that a group remembers.
const MaxLineage = 16

// Sum stands for the whole log up to an entry, payloads included. Zero is unknown.
type Sum uint64

// Origin is the sum before the first sealed entry.
const Origin Sum = 1

// Sum is that of the log which the entry ends, or zero unless it is sealed.
func (e *Entry) Sum() Sum {
	if e.Before == 0 {
		return 0
	}
	// FNV-1a, since hash/fnv would allocate.
	sum := Sum(14695981039346656037)
	for _, b := range e.Append(make([]byte, 0, 128)) {
		sum = (sum ^ Sum(b)) * 1099511628211
	}
	return max(sum, Origin+1)
}

// Proof is the sum of a final log.
type Proof struct {
	Index Index
	Sum   Sum
}

func (p Proof) put(b []byte) []byte { return codec.PutWord(codec.PutNumber(b, p.Index), p.Sum) }

func (r *reader) proof() Proof { return Proof{Index(r.Number()), Sum(r.Word())} }

// Crosses reports whether two stamps cannot be of one log, in which a later entry
// is never of an earlier view or subrun.
func (s Stamp) Crosses(other Stamp) bool {
	return cmp.Compare(s.Index, other.Index)*cmp.Or(cmp.Compare(s.View, other.View), cmp.Compare(s.Subrun, other.Subrun)) < 0
}

// Check says which group its sender belongs to, and what its log holds.
type Check struct {
	Name     string
	Group    GroupID // of its directory, if it is in no other
	Founders Digest
	Lineage  []GroupID // that an operator gave up for Group, the latest first
	Order    Order     // it has at least the events up to here
	Majority int       // of its view
	Proof    Proof
	Ask      bool    // answer with a Check for the same index
	Replaced GroupID // the group that has superseded Group, if it knows of one
	Final    Stamp   // of its final log
}

// Append encodes the frame.
func (m *Check) Append(b []byte) []byte {
	b = putGroups(codec.PutWord(codec.PutWord(codec.PutBytes(append(b, byte(KindCheck)), m.Name), m.Group), m.Founders), m.Lineage)
	b = m.Proof.put(codec.PutNumber(codec.PutNumber(b, m.Order), uint64(m.Majority)))
	return putStamp(codec.PutWord(codec.PutFlags(b, m.Ask), m.Replaced), m.Final)
}

// Decode reads the frame.
func (m *Check) Decode(frame []byte) error {
	r := open(frame, KindCheck)
	m.Name, m.Group, m.Founders, m.Lineage = r.name(), GroupID(r.Word()), Digest(r.Word()), r.groups()
	m.Order, m.Majority, m.Proof = Order(r.Number()), r.Count(MaxMembers), r.proof()
	r.Flags(&m.Ask)
	m.Replaced, m.Final = GroupID(r.Word()), r.stamp()
	r.Require(m.Group != 0)
	return r.Err()
}

func putGroups(b []byte, groups []GroupID) []byte {
	b = codec.PutNumber(b, uint64(len(groups)))
	for _, g := range groups {
		b = codec.PutWord(b, g)
	}
	return b
}

func (r *reader) groups() (groups []GroupID) {
	for range r.Count(MaxLineage) {
		groups = append(groups, GroupID(r.Word()))
	}
	return groups
}

// Verdict is why a directory may never run again. The zero Verdict is none.
type Verdict struct {
	Group    GroupID // in which it may not
	Replaced GroupID // the group that has superseded that one, or else
	Doubt    Order   // the first event that the majority may have otherwise
}

// Past is what a head says of the history before it. It ends the head, where the
// first release ignores it.
type Past struct {
	Proof   Proof // it counts only if its index is the head's
	Lineage []GroupID
	Verdict Verdict
}

func (p *Past) empty() bool { return p.Proof.Sum == 0 && len(p.Lineage) == 0 && p.Verdict == Verdict{} }

func (p *Past) put(b []byte) []byte {
	v := &p.Verdict
	return codec.PutNumber(codec.PutWord(codec.PutWord(putGroups(p.Proof.put(b), p.Lineage), v.Group), v.Replaced), v.Doubt)
}

func (p *Past) read(r *reader) {
	if len(r.Rest) != 0 {
		*p = Past{r.proof(), r.groups(), Verdict{GroupID(r.Word()), GroupID(r.Word()), Order(r.Number())}}
	}
}
