package site

import (
	"slices"

	"github.com/urgc/urgc/internal/wire/codec"
)

// Hello opens a link. It says who the child is, and whose child it has been.
type Hello struct {
	Site          ID
	Lineage       Lineage
	Term          Term
	Parent        ID // zero if it has none
	ParentLineage Lineage
	Orphan        bool // its parent has been silent for some seconds
}

// Verdict is a parent's answer to a Hello.
type Verdict byte

// The verdicts. Only the first two begin a link.
const (
	Known     Verdict = iota + 1
	Installed         // the child is to adopt this parent
	Unplaced          // this site has no name yet
	Cycle             // the child is this site, or above it
	TooDeep
	TooMany
	Removed
	Stranger  // the child has another parent
	Refounded // this seems to be the child's parent founded anew, but that was heard just now
)

// Welcome answers a Hello.
type Welcome struct {
	Verdict Verdict
	Site    ID
	Lineage Lineage
	Name    string
	// Waiting lists, for Unplaced, the sites that this one waits for. A child that
	// finds itself there is in a cycle.
	Waiting []ID
}

// Hello returns what this site says to its parent.
func (s *Site) Hello() Hello { return s.topology.hello() }

func (t *topology) hello() Hello {
	h := Hello{Site: t.place.id, Lineage: t.place.lineage, Term: t.term}
	if p := t.ports.parent; p != nil {
		h.Parent, h.ParentLineage, h.Orphan = p.peer, p.lineage, t.ports.now-p.heardAt > second
	}
	return h
}

// Admit judges a Hello, and returns the child's port. If that is zero for the verdict
// Installed, order the Hello's Install and ask again.
func (s *Site) Admit(h *Hello) (Welcome, PortID) { return s.topology.admit(h) }

func (t *topology) admit(h *Hello) (Welcome, PortID) {
	w, p := Welcome{Site: t.place.id, Lineage: t.place.lineage, Name: t.place.path.Name}, t.ports.childPort(h.Site)
	switch {
	case h.Parent == t.place.id && p != nil && p.term == h.Term:
		w.Verdict = Known
		return w, p.id
	case h.Parent == t.place.id:
		w.Verdict = Removed
	case h.Site == t.place.id || slices.Contains(t.place.path.Above, h.Site):
		w.Verdict = Cycle
	case h.Parent != 0 && h.ParentLineage != t.place.lineage:
		w.Verdict = Stranger
	case h.Parent != 0 && !h.Orphan:
		w.Verdict = Refounded
	case t.place.path.Name == "":
		w.Verdict = Unplaced
	case len(t.place.path.Above) == MaxDepth:
		w.Verdict = TooDeep
	case p != nil && p.term > h.Term+1:
		w.Verdict = Stranger // its member lags
	case p != nil && p.term == h.Term+1:
		w.Verdict = Installed
		return w, p.id
	case p == nil && t.ports.count[roleChild] == MaxChildren && t.ports.replaced() == nil:
		w.Verdict = TooMany
	default:
		w.Verdict = Installed
	}
	return w, 0
}

// Install is the input by which a parent takes this child.
func (m *Hello) Install(parent ID) *Input {
	return &Input{Op: OpInstall, Site: parent, Peer: m.Site, Lineage: m.Lineage, Term: m.Term + 1}
}

// Adopt is the input by which this child takes the parent that has installed it.
func (m *Hello) Adopt(w *Welcome) *Input {
	return &Input{Op: OpAdopt, Site: m.Site, Peer: w.Site, Lineage: w.Lineage, Term: m.Term + 1}
}

// Append encodes the Hello.
func (m *Hello) Append(b []byte) []byte {
	b = codec.PutNumber(codec.PutWord(codec.PutWord(b, m.Site), m.Lineage), m.Term)
	return codec.PutFlags(codec.PutWord(codec.PutWord(b, m.Parent), m.ParentLineage), m.Orphan)
}

// Decode reads a Hello.
func (m *Hello) Decode(frame []byte) error {
	r := &codec.Reader{Rest: frame}
	*m = Hello{Site: readID(r), Lineage: Lineage(r.Word()), Term: Term(r.UpTo(codec.MaxNumber - 1)), Parent: readID(r), ParentLineage: Lineage(r.Word())}
	r.Flags(&m.Orphan)
	r.Require(m.Site != 0)
	return r.Err()
}

// Append encodes the Welcome.
func (m *Welcome) Append(b []byte) []byte {
	b = codec.PutBytes(codec.PutWord(codec.PutWord(append(b, byte(m.Verdict)), m.Site), m.Lineage), m.Name)
	return putList(b, m.Waiting[:min(len(m.Waiting), 4*MaxDepth)], codec.PutWord)
}

// Decode reads a Welcome.
func (m *Welcome) Decode(frame []byte) error {
	r := &codec.Reader{Rest: frame}
	*m = Welcome{Verdict(r.UpTo(127)), readID(r), Lineage(r.Word()), string(r.Bytes(maxPath)), readList(r, 4*MaxDepth, readID)}
	return r.Err()
}
