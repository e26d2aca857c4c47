package clag

import "github.com/urgc/urgc/internal/wire"

// port is the way out for frames. They pass through the storage, which holds back
// what speaks of a state that is not saved yet.
type port struct {
	storage storage
	frame   []byte // empty, and lent to encode the next head
}

func (p *port) post(to wire.MemberID, head, body []byte) {
	p.frame = head[:0]
	p.storage.send(to, head, body)
}

// postChunk sends a chunk, if it is here and may be shown.
func (p *port) postChunk(to wire.MemberID, s *stream, seq wire.Seq) {
	if chunk := s.get(seq); chunk != nil && p.storage.mayShow(s, seq) {
		data := wire.Data{Source: s.member.ID, Seq: seq}
		p.post(to, data.AppendHeader(p.frame), chunk)
	}
}
