package engine

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	minLocate = 20 * time.Millisecond
	maxLocate = time.Second
	// groupPatience is how long our group must be silent before another with the
	// same name and key is taken for its successor.
	groupPatience = 3 * time.Second

	// remindEvery is how often all members are asked to go on keeping every message.
	// Any of them can then take over a subscription to those with no gap.
	remindEvery = time.Second
	// maxDeclined gives a member of a later release time to answer, should loss hide it.
	maxDeclined = 6
)

// directory finds the group, and knows its members and which of them to turn to.
type directory struct {
	cfg   *Config
	frame []byte

	group    wire.GroupID
	view     wire.ViewNumber
	newest   wire.ViewNumber // that any member has shown
	contacts []contact
	servedAt wire.Time // when a member of the group last had a majority
	heardAt  wire.Time
	gate     gate

	locates   wire.Nonce
	locatedAt wire.Time
	locateGap time.Duration
	allSince  wire.Nonce // the first of the latest Locates, if they ask for every message
	lost      bool       // a pipe has failed since the last Locate
}

// contact is a member of the latest view that we know.
type contact struct {
	wire.Contact
	roundTrip time.Duration
	failedAt  wire.Time // zero if it never has
	heard     bool      // it has answered the last Locate, and can serve
	all       bool      // it serves subscriptions to every message
	declined  int       // the Locates in a row that asked for that, and which it answered without
}

func (c *contact) answersAll(all bool) {
	if c.all = all; all {
		c.declined = 0
	} else {
		c.declined++
	}
}

// Found reports whether a member with a majority has ever answered.
func (d *directory) Found() bool { return d.group != 0 }

// Group is the identity of the group, or zero until it is found.
func (d *directory) Group() wire.GroupID { return d.group }

func (d *directory) enter(group wire.GroupID) {
	d.group, d.view, d.newest, d.contacts, d.gate = group, 0, 0, nil, gate{}
}

// learn takes a roster of our group. Latest says that it answers the last Locate.
func (d *directory) learn(now wire.Time, from wire.MemberID, addr netip.AddrPort, r *wire.Roster, latest bool) {
	if d.gate.hear(now, from, r); d.cfg.Local {
		r.Members = slices.DeleteFunc(r.Members, func(c wire.Contact) bool { return c.ID != from })
	}
	if r.View > d.view {
		old := d.contacts
		d.view, d.contacts = r.View, make([]contact, len(r.Members))
		for i, m := range r.Members {
			d.contacts[i].Contact = m
			if j := slices.IndexFunc(old, func(c contact) bool { return c.ID == m.ID }); j >= 0 {
				d.contacts[i] = old[j]
			}
		}
	}
	for _, m := range r.Members {
		if c := d.contact(m.ID); c != nil && !c.heard && m.Addr.IsValid() {
			c.Addr = m.Addr
		}
	}
	if c := d.contact(from); c != nil {
		if c.Addr, c.heard = addr, r.Serving; latest {
			c.roundTrip = now - d.locatedAt
		} else {
			c.roundTrip = max(c.roundTrip, now-d.locatedAt)
		}
		if d.allSince != 0 && r.Nonce-d.cfg.Nonce >= d.allSince {
			c.answersAll(r.All)
		}
	}
	if r.Serving {
		d.servedAt = now
	}
}

func (d *directory) contact(id wire.MemberID) *contact {
	for i := range d.contacts {
		if d.contacts[i].ID == id {
			return &d.contacts[i]
		}
	}
	return nil
}

// locate asks who is in the group, for as long as there is reason to doubt it. All asks
// the members to keep every message.
func (d *directory) locate(now wire.Time, all bool) wire.Time {
	if d.Found() && !d.lost && d.view >= d.newest {
		if now-d.locatedAt > maxLocate {
			d.locateGap = minLocate
		}
		if !all {
			return wire.Never
		} else if now < d.locatedAt+remindEvery {
			return d.locatedAt + remindEvery
		}
	}
	if now >= d.locatedAt+d.locateGap {
		d.locates++
		d.locatedAt, d.locateGap, d.lost = now, min(2*d.locateGap, maxLocate/2), false
		if d.allSince = cmp.Or(d.allSince, d.locates); !all {
			d.allSince = 0
		}
		locate := wire.Locate{Nonce: d.cfg.Nonce + d.locates, Has: d.cfg.Features, All: all}
		d.frame = locate.Append(d.frame[:0])
		d.cfg.Send(netip.AddrPort{}, d.group, d.frame, nil)
		for i := range d.contacts {
			if c := &d.contacts[i]; c.Addr.IsValid() {
				d.cfg.Send(c.Addr, d.group, d.frame, nil)
			}
		}
	}
	return d.locatedAt + d.locateGap
}

// choose picks the member that failed longest ago, if ever, and among those the
// one that was quickest to answer.
func (d *directory) choose() *contact { return d.chooseAmong(func(*contact) bool { return true }) }

func (d *directory) chooseAmong(suits func(*contact) bool) *contact {
	var best *contact
	for i := range d.contacts {
		switch c := &d.contacts[i]; {
		case !c.Addr.IsValid() || !suits(c):
		case best == nil, c.failedAt < best.failedAt:
			best = c
		case c.failedAt == best.failedAt && c.heard && (!best.heard || c.roundTrip < best.roundTrip):
			best = c
		}
	}
	return best
}

func (d *directory) tooOldForAll() bool {
	return slices.ContainsFunc(d.contacts, func(c contact) bool { return c.declined >= maxDeclined })
}
