package wire

import "github.com/urgc/urgc/internal/wire/codec"

// The types here are stored and never sent. docs/design/storage.md describes them,
// and a change to their encoding needs a new version of the disk format.

// Head opens a segment of the log on disk: who wrote it, and from where.
type Head struct {
	Cluster    string
	Self       Member
	Group      GroupID // zero until it has one
	Supersedes GroupID
	Founders   Digest

	Admitted    bool // Self has been in a view
	Fresh       bool // the segment does not continue the one before
	AwaitsState bool // and is of no use to the application without a snapshot
	Point            // its View is zero while there is no log to follow

	// Pledged, if it is not empty, makes the segment one of format 2.
	Pledged Features
	Past    Past
}

// Append encodes the head.
func (m *Head) Append(b []byte) []byte {
	b = codec.PutWord(codec.PutWord(codec.PutWord(putMember(codec.PutBytes(b, m.Cluster), m.Self), m.Group), m.Supersedes), m.Founders)
	if b = codec.PutFlags(b, m.Admitted, m.Fresh, m.AwaitsState, m.View != 0); m.View != 0 {
		b = m.put(b)
	}
	if m.Past.empty() {
		return putFeatures(b, m.Pledged)
	}
	return m.Past.put(codec.PutNumber(b, m.Pledged))
}

// Decode reads a head.
func (m *Head) Decode(b []byte) error {
	r := read(b)
	*m = Head{Cluster: r.name(), Self: r.member(), Group: GroupID(r.Word()), Supersedes: GroupID(r.Word()), Founders: Digest(r.Word())}
	var placed bool
	if r.Flags(&m.Admitted, &m.Fresh, &m.AwaitsState, &placed); placed {
		m.read(&r)
	}
	m.Pledged = r.features()
	m.Past.read(&r)
	return r.Err()
}

// Vote is what a member has promised and accepted in one view.
type Vote struct {
	Promised Subrun
	Accepted Subrun
	Tip      Stamp
}

// Append encodes the vote.
func (m *Vote) Append(b []byte) []byte {
	return m.Tip.AppendStamp(codec.PutNumber(codec.PutNumber(b, m.Promised), m.Accepted))
}

// Decode reads a vote.
func (m *Vote) Decode(b []byte) error {
	r := read(b)
	*m = Vote{Subrun(r.Number()), Subrun(r.Number()), r.stamp()}
	return r.Err()
}

// AppendStamp encodes the stamp.
func (s Stamp) AppendStamp(b []byte) []byte { return putStamp(b, s) }

// DecodeStamp reads a stamp.
func DecodeStamp(b []byte) (Stamp, error) {
	r := read(b)
	s := r.stamp()
	return s, r.Err()
}

// Rank finds an incarnation in the point's view, or gives NoRank.
func (p *Point) Rank(id MemberID) Rank {
	for i := range p.Members {
		if p.Members[i].ID == id {
			return Rank(i)
		}
	}
	return NoRank
}
