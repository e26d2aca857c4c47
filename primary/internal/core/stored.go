package core

import (
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// MaxStored bounds what Machine.Snapshot gives.
const MaxStored = MaxRequestBytes + MaxRequests*512 + 2*wire.MaxMessage

const storedFormat uint64 = 1

func (s *state) encode() []byte {
	b := codec.PutNumber(make([]byte, 0, s.bytes+32*len(s.requests)+128), storedFormat)
	b = codec.PutNumber(codec.PutNumber(codec.PutNumber(b, s.epoch), s.sign), s.deposals)
	b = codec.PutNumber(b, uint64(len(s.line)))
	for _, c := range s.line {
		b = codec.PutWord(codec.PutBytes(b, c.name), c.id)
	}
	b = codec.PutNumber(b, uint64(len(s.requests)))
	for _, r := range s.requests {
		b = codec.PutNumber(codec.PutNumber(b, r.Order), r.Session)
		b = codec.PutBytes(codec.PutBytes(codec.PutBytes(b, r.Sender), r.Subject), r.Data)
	}
	if b = codec.PutFlags(b, s.call != nil); s.call != nil {
		b = codec.PutNumber(codec.PutWord(s.call.put(b), s.call.Key.Author), s.call.Key.Order)
	}
	return b
}

// decodeState keeps b.
func decodeState(b []byte) (s state, err error) {
	r := codec.Reader{Rest: b}
	if r.Number() > storedFormat {
		return s, ErrUnknown
	}
	s.epoch, s.sign, s.deposals = Epoch(r.Number()), wire.Order(r.Number()), r.Number()
	for range r.Count(wire.MaxMembers) {
		c := candidate{string(r.Bytes(wire.MaxName)), ID(r.Word())}
		r.Require(c.id != 0)
		s.line = append(s.line, c)
	}
	for n := r.Count(MaxRequests); n > 0 && r.Err() == nil; n-- {
		request := Request{
			Order: wire.Order(r.Number()), Session: wire.SessionID(r.Number()),
			Sender: string(r.Bytes(wire.MaxName)), Subject: string(r.Bytes(wire.MaxText)), Data: r.Bytes(wire.MaxMessage),
		}
		s.requests, s.bytes = append(s.requests, request), s.bytes+len(request.Data)
	}
	var calls bool
	if r.Flags(&calls); calls {
		s.call = &OpenCall{*readCall(&r), CallKey{ID(r.Word()), wire.Order(r.Number())}}
		r.Require(len(s.requests) != 0)
	}
	return s, r.Err()
}
