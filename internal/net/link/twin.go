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
	neighbors *neighbors
	outbox    *outbox
	frame     []byte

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

// hear takes an authentic frame that bears our own ID.
func (t *twins) hear(now wire.Time, from netip.AddrPort, frame []byte) {
	var b wire.Beacon
	if b.Decode(frame) != nil {
		b = wire.Beacon{}
	}
	if answer, ok := t.judge(now, from, &b); ok {
		t.challenge(from, &answer)
	}
}

// judge takes what may be a twin's beacon, and gives the answer if there is one.
func (t *twins) judge(now wire.Time, twin netip.AddrPort, b *wire.Beacon) (wire.Beacon, bool) {
	m := t.neighbors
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
func (t *twins) watchSessions(c *contact, p *peer) {
	s, m := &c.sessions, t.neighbors
	if p != s.last {
		if s.before, s.last = s.last, p; s.before != nil && s.before.addr != p.addr {
			s.hints = hints
		}
	}
	if s.hints > 0 && m.clock >= s.hintAt {
		s.hints, s.hintAt = s.hints-1, m.clock+hintEvery
		t.challenge(p.addr, &wire.Beacon{Token: m.token, Relayed: true, Sightings: []wire.Sighting{{ID: c.id, Addr: s.before.addr}}})
	}
}

// onRelayed takes a beacon from one twin to another. Its sighting is the far one.
func (t *twins) onRelayed(now wire.Time, c *contact, from netip.AddrPort, b *wire.Beacon) {
	if len(b.Sightings) != 1 {
		return
	}
	switch far, s := b.Sightings[0], &c.sessions; {
	case far.ID == t.neighbors.self:
		if answer, ok := t.judge(now, far.Addr, b); ok {
			answer.Relayed, answer.Sightings = true, b.Sightings
			t.challenge(from, &answer)
		}
	case far.ID == c.id && s.before != nil && far.Addr == s.before.addr:
		b.Sightings[0].Addr = from
		t.challenge(far.Addr, b)
	}
}

func (t *twins) challenge(to netip.AddrPort, b *wire.Beacon) {
	if m := t.neighbors; t.challenges < maxChallenges {
		t.challenges++
		t.frame, m.urgent = b.Append(t.frame[:0]), true
		t.outbox.queue(to, 0, t.frame, nil)
	}
}
