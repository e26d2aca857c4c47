// Package core is the protocol of package primary. It is a plain state machine.
//
// Requests and their results both go through the log. A result counts only if it comes
// from the primary of the current epoch and is for the oldest open request. So it was
// made from exactly the updates that counted before it.
package core

import (
	"bytes"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// The bounds on the requests that are open.
const (
	MaxRequests     = 1 << 16
	MaxRequestBytes = 256 << 20
)

// Request is a message that is to be executed. Its bytes never change.
type Request struct {
	Order           wire.Order
	Session         wire.SessionID
	Sender, Subject string
	Data            []byte
}

// OpenCall is a Call whose record has counted. Whoever makes it uses the same key.
type OpenCall struct {
	Call
	Key CallKey
}

// CallKey is unique among all groups, and among the restored copies of one.
type CallKey struct {
	Author ID
	Order  wire.Order
}

type candidate struct {
	name string
	id   ID
}

// state depends on nothing but the log.
type state struct {
	epoch Epoch
	line  []candidate // the primary, and then who is next

	requests []Request // the oldest first
	bytes    int
	call     *OpenCall // of the oldest request

	// sign is the primary's last sign of life, or the event since which it owes one.
	sign wire.Order
	// deposals counts those since the last update.
	deposals uint64
}

func (s *state) primary() candidate {
	if len(s.line) == 0 {
		return candidate{}
	}
	return s.line[0]
}

func (s *state) place(id ID) int {
	return slices.IndexFunc(s.line, func(c candidate) bool { return c.id == id })
}

// reorder replaces the line, and starts an epoch if that has another primary.
func (s *state) reorder(at wire.Order, line []candidate) {
	before := s.primary()
	if s.line = line; s.primary() != before {
		s.epoch, s.sign = s.epoch+1, at
	}
}

func (s *state) without(drop func(candidate) bool) []candidate {
	return slices.DeleteFunc(slices.Clone(s.line), drop)
}

func (s *state) view(at wire.Order, members []string) {
	s.reorder(at, s.without(func(c candidate) bool { return !slices.Contains(members, c.name) }))
}

// add copies a request, if there is room for it.
func (s *state) add(r Request) bool {
	if len(s.requests) >= MaxRequests || s.bytes+len(r.Data) > MaxRequestBytes {
		return false
	}
	if len(s.requests) == 0 {
		s.sign = r.Order
	}
	r.Data = bytes.Clone(r.Data)
	s.requests, s.bytes = append(s.requests, r), s.bytes+len(r.Data)
	return true
}

// apply reports whether the record counts.
func (s *state) apply(at wire.Order, sender string, rec *Record) bool {
	leads := rec.Epoch == s.epoch && rec.Author == s.primary().id
	doubts := rec.Order == s.sign && len(s.requests) != 0 && s.place(rec.Author) > 0
	switch {
	case rec.Kind == KindEnlist:
		line := s.without(func(c candidate) bool { return c.name == sender || c.id == rec.Author })
		if len(line) >= wire.MaxMembers {
			return false
		}
		s.reorder(at, append(line, candidate{sender, rec.Author}))
	case rec.Kind == KindUpdate && leads && len(s.requests) != 0 && rec.Order == s.requests[0].Order:
		s.update(at, rec)
	case rec.Kind == KindAlive && leads:
		s.sign = at
	case rec.Kind == KindProbe && doubts:
	case rec.Kind == KindDepose && doubts:
		// The author goes first, because it is known to be up.
		author, deposed := s.line[s.place(rec.Author)], s.primary()
		s.reorder(at, append([]candidate{author}, s.without(func(c candidate) bool { return c == author || c == deposed })...))
		s.deposals++
	default:
		return false
	}
	return true
}

func (s *state) update(at wire.Order, rec *Record) {
	if s.sign, s.deposals, s.call = at, 0, nil; rec.Call != nil {
		s.call = &OpenCall{*rec.Call, CallKey{rec.Author, at}}
		s.call.Data, s.call.Memo = bytes.Clone(s.call.Data), bytes.Clone(s.call.Memo)
		return
	}
	s.bytes -= len(s.requests[0].Data)
	s.requests[0], s.requests = Request{}, s.requests[1:]
	if rec.Pass {
		s.reorder(at, slices.Concat(s.line[1:], s.line[:1]))
	}
}
