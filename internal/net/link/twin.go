package link

import (
	"net/netip"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxChallenges bounds the beacons of one tick that are about twins.
	maxChallenges = 32
	// A process that is heard at a new address is told of the old one so often, so far apart.
	hints     = 4
	hintEvery = tick / 4
)

// twins finds a second live process with our ID, as runs on a copy of a data directory.
// A datagram with that ID may also be a recording of an earlier run, so only an echo
// of our token counts. Of two twins the one with the higher token judges: the
// younger goes. Twins that do not hear each other talk through whoever hears both.
type twins struct {
	challenges int            // since the last tick
	outranked  wire.Token     // the twin that we have told to go
	winner     netip.AddrPort // the twin that stays
}

// sessions is the last two in which another process was heard.
type sessions struct {
	last, before *peer
	hints        int
	hintAt       wire.Time
}

// Twin is the address of a live process with our ID, if this one must make way for it.
func (l *Link) Twin() (netip.AddrPort, bool) { return l.twins.winner, l.twins.winner.IsValid() }

// hearSelf takes a datagram that bears our own ID.
func (l *Link) hearSelf(now wire.Time, s session, from netip.AddrPort, datagram []byte) {
	// Each change of key has taken the next run.
	if !l.neighbors.running || s.run-l.cfg.Run <= l.self.run-l.cfg.Run {
		return
	}
	p, body := l.authenticate(s, datagram)
	if p == nil {
		return
	}
	p.heardAt = now
	var b wire.Beacon
	if b.Decode(body[groupSize:]) != nil {
		b = wire.Beacon{}
	}
	if answer, ok := l.judge(now, from, &b); ok {
		l.challenge(from, &answer)
	}
}

// judge takes what may be a twin's beacon, and gives the answer if there is one.
func (l *Link) judge(now wire.Time, twin netip.AddrPort, b *wire.Beacon) (wire.Beacon, bool) {
	m, t := &l.neighbors, &l.twins
	if b.Token == m.token || t.winner.IsValid() {
		return wire.Beacon{}, false
	}
	if b.Echo == m.token && b.Token != t.outranked {
		switch judges := m.token > b.Token; {
		case b.Stays, judges && b.Age > now-m.bornAt:
			t.winner, m.urgent = twin, true
			return wire.Beacon{}, false
		case judges:
			t.outranked = b.Token
		}
	}
	return wire.Beacon{Token: m.token, Echo: b.Token, Age: now - m.bornAt, Stays: b.Token != 0 && b.Token == t.outranked}, true
}

// watchSessions tells a process of another that has spoken under its ID. After a restart
// nobody answers there.
func (l *Link) watchSessions(c *contact, p *peer) {
	s, m := &c.sessions, &l.neighbors
	if p != s.last {
		if s.before, s.last = s.last, p; s.before != nil && s.before.addr != p.addr {
			s.hints = hints
		}
	}
	if s.hints > 0 && m.clock >= s.hintAt {
		s.hints, s.hintAt = s.hints-1, m.clock+hintEvery
		l.challenge(p.addr, &wire.Beacon{Token: m.token, Relayed: true, Sightings: []wire.Sighting{{ID: c.id, Addr: s.before.addr}}})
	}
}

// onRelayed takes a beacon from one twin to another. Its sighting is the far one.
func (l *Link) onRelayed(now wire.Time, c *contact, from netip.AddrPort, b *wire.Beacon) {
	if len(b.Sightings) != 1 {
		return
	}
	switch far, s := b.Sightings[0], &c.sessions; {
	case far.ID == l.self.id:
		if answer, ok := l.judge(now, far.Addr, b); ok {
			answer.Relayed, answer.Sightings = true, b.Sightings
			l.challenge(from, &answer)
		}
	case far.ID == c.id && s.before != nil && far.Addr == s.before.addr:
		b.Sightings[0].Addr = from
		l.challenge(far.Addr, b)
	}
}

func (l *Link) challenge(to netip.AddrPort, b *wire.Beacon) {
	if m := &l.neighbors; l.twins.challenges < maxChallenges {
		l.twins.challenges++
		m.frame, m.urgent = b.Append(m.frame[:0]), true
		l.queue(to, 0, m.frame, nil)
	}
}
