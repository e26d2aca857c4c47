package site

import "github.com/urgc/urgc/internal/wire/codec"

// Standing says how a site sees an entity.
type Standing byte

// Only an entity that is Open gets batches.
const (
	NoSite  Standing = iota + 1 // the group is not a site
	Crowded                     // it has MaxEntities
	Open
	Gone
)

// News is what a member tells an entity.
type News struct {
	Standing Standing
	Site     ID
	Port     PortID
	Batch
}

// Append encodes the news.
func (m *News) Append(b []byte) []byte {
	return m.Batch.Append(codec.PutNumber(codec.PutWord(append(b, byte(m.Standing)), m.Site), m.Port))
}

// Decode reads the news. The Data of its items points into body.
func (m *News) Decode(body []byte) error {
	r := &codec.Reader{Rest: body}
	*m = News{Standing: Standing(r.UpTo(uint64(Gone))), Site: readID(r), Port: PortID(r.Number())}
	m.read(r)
	return r.Err()
}

// Feed follows an entity's queue for one connection to one member.
type Feed struct {
	entity EntityID
	site   ID
	port   PortID
	cursor Cursor
	told   Standing
}

// NewFeed returns the feed for a connection that begins with this OpOpen or OpBatch.
func NewFeed(first *Input) *Feed {
	return &Feed{entity: first.Entity, site: first.Site, port: first.Port, cursor: Cursor{sent: first.Ack}}
}

// standing is zero while this member has yet to apply the entity's OpOpen.
func (f *Feed) standing(s *Site) Standing {
	if f.port == 0 {
		if p := s.ports.entityPort(f.entity); p != nil {
			f.site, f.port = s.place.id, p.id
		}
	}
	switch p := s.ports.get(f.port); {
	case s.place.id == 0:
		return NoSite
	case f.port == 0 && s.ports.count[roleEntity] == MaxEntities:
		return Crowded
	case f.port == 0, f.site == s.place.id && f.port > s.ports.opened:
		return 0
	case f.site != s.place.id || p == nil || p.role != roleEntity:
		return Gone
	}
	return Open
}

// Due reports whether Next has news.
func (f *Feed) Due(s *Site) bool {
	standing := f.standing(s)
	return standing != 0 && standing != f.told || standing == Open && s.Due(f.port, &f.cursor)
}

// Next returns the news that is due.
func (f *Feed) Next(s *Site) News {
	f.told = f.standing(s)
	news := News{Standing: f.told, Site: f.site, Port: f.port}
	if f.told == Open {
		news.Batch, _ = s.Next(f.port, &f.cursor)
	}
	return news
}
