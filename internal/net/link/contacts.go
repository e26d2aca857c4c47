package link

import (
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxContacts bounds the processes that take part or are trying to.
	maxContacts = 4 * wire.MaxMembers
	// settle is how long copies must have flowed before that counts as an
	// outage. A shorter spell is a few lost beacons.
	settle = time.Second
	// longAgo is before any reading of the clock, and safe to subtract.
	longAgo wire.Time = -1 << 60
)

// contact is a process that frames for everyone must reach: a member, or one on
// its way in. Clients send none of the frames that make a contact.
type contact struct {
	id      wire.MemberID
	addr    netip.AddrPort
	member  bool
	dropped bool      // from the table; sessions may still point here
	met     bool      // it was heard itself, and not only heard of
	heardAt wire.Time // or, until it is met, heard of

	token     wire.Token
	proven    bool           // it has echoed our token
	moved     netip.AddrPort // where it was heard since, if elsewhere
	atAddrAt  wire.Time      // when it was last heard at addr
	atAddr    *peer          // and in which session
	movedLive bool           // it was heard at moved in that session, so that was no recording
	knockAt   wire.Time
	sessions  sessions

	// Its multicasts to us.
	multicastAt wire.Time
	streakAt    wire.Time // since when they have come with no gap
	deaf        bool
	served      bool // it says that it sends us copies
	servedAt    wire.Time

	// Our multicasts to it.
	wants     bool // copies
	wantsAt   wire.Time
	multicast search

	owed      bool // a beacon, now
	challenge bool // we are waiting for its proof
	lost      bool // it has asked for addresses
	beaconAt  wire.Time
	tries     int
}

// unsettled reports whether we need an answer from it.
func (c *contact) unsettled() bool { return c.deaf != c.served || c.challenge && !c.proven }

func (c *contact) inboundOutage() bool { return c.deaf && c.served && c.heardAt-c.servedAt >= settle }

func (c *contact) outboundOutage() bool { return c.wants && c.heardAt-c.wantsAt >= settle }

// contacts is a table whose order depends only on the inputs.
type contacts struct {
	all  []*contact
	byID map[wire.MemberID]*contact
}

// add makes room at the expense of the stalest outsider, and of one that may be a
// recording before one that has proved itself.
func (t *contacts) add(now wire.Time, id wire.MemberID) *contact {
	if len(t.all) >= maxContacts {
		var worst *contact
		for _, c := range t.all {
			if !c.member && (worst == nil || worst.proven && !c.proven || worst.proven == c.proven && c.heardAt < worst.heardAt) {
				worst = c
			}
		}
		t.drop(func(c *contact) bool { return c == worst })
	}
	c := &contact{id: id, heardAt: now, multicastAt: now, streakAt: now, multicast: newSearch(MaxDatagram)}
	t.all, t.byID[id] = append(t.all, c), c
	return c
}

func (t *contacts) drop(which func(*contact) bool) {
	t.all = slices.DeleteFunc(t.all, func(c *contact) bool {
		if c.dropped = which(c); c.dropped {
			delete(t.byID, c.id)
		}
		return c.dropped
	})
}
