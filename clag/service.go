package clag

import (
	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/history"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/urgc"
)

// service is the face that an Entity shows to its urgc-entity.
type service Entity

var _ urgc.Host = (*service)(nil)

func (s *service) Send(to wire.MemberID, frame []byte) { (*Entity)(s).transmit(to, frame, nil) }

func (s *service) Held() []wire.Seq { return s.store.held }

func (s *service) Need(cuts []wire.Cut) {
	for _, c := range cuts {
		source := s.store.roster.streams[c.Source]
		source.known = max(source.known, c.UpTo)
	}
}

func (s *service) Propose(now wire.Time, p *urgc.Proposal) { (*Entity)(s).propose(now, p) }

func (s *service) Joiner(now wire.Time) wire.Member { return s.donor.candidate.fresh(now) }

func (s *service) History() (wire.Index, bool) {
	e := (*Entity)(s)
	index := e.history()
	return index, e.ring.After(index) > e.slack()/2 || int(e.ring.Last()-index) > e.slots()/4
}

// Room bounds memory when the group has run on past a reader that it took for
// mute. A member that is out of the view follows the log no further.
func (s *service) Room() bool {
	e, read := (*Entity)(s), s.cursor.read()
	return !e.exit.retired && e.ring.After(read) < e.capacity() && int(e.ring.Last()-read) < e.slots()
}

func (s *service) Final(now wire.Time, entry *wire.Entry) {
	if s.keeper != nil {
		(*Entity)(s).keepFinal(entry)
	}
	var size history.Bytes
	for _, c := range entry.Cuts {
		size += s.store.roster.streams[c.Source].finalize(now, c.UpTo)
	}
	s.ring.Append(entry, s.store.roster, size)
	s.finalAt = now
	(*Entity)(s).trim()
}

func (s *service) Install(now wire.Time, v *groupview.View) {
	e := (*Entity)(s)
	wasMember := e.sender.own != nil
	e.store.install(v)
	if e.sender.own = e.store.current(e.cfg.Self.ID); e.sender.own != nil {
		if e.joiner != nil && e.joiner.pull != nil {
			// An earlier try's request was granted, and we have no whole state.
			e.becomeZombie(ErrHistoryLost)
		}
		e.joiner = nil
	} else if wasMember {
		e.retire(now)
	}
	if e.gc != nil {
		e.welcome(v)
		e.exit.lastUntil = now + lastLinger
	}
}
