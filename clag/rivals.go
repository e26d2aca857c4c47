package clag

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// rivalFor is how long a member of another group is reported after it was last heard.
const rivalFor = 10 * time.Second

// Rival is a member of another group with the same founders.
type Rival struct {
	Name  string
	Addr  netip.AddrPort // zero if it is not known
	Group wire.GroupID
	// Order is how far its history reaches, and OwnOrder how far this member's does.
	Order, OwnOrder wire.Order
}

func (r Rival) String() string {
	longer := "the two histories are equally long"
	if r.Order > r.OwnOrder {
		longer = "its history is the longer"
	} else if r.Order < r.OwnOrder {
		longer = "this member's history is the longer"
	}
	return fmt.Sprintf("%s at %v is in the rival group %016x, with %d events against %d here: %s", r.Name, r.Addr, r.Group, r.Order, r.OwnOrder, longer)
}

// rivals is the members of other groups that were heard lately, at most wire.MaxMembers.
type rivals struct{ heard []heardRival }

type heardRival struct {
	Rival
	id      wire.MemberID
	heardAt wire.Time
}

func (r *rivals) note(now wire.Time, id wire.MemberID, rival Rival) {
	i := slices.IndexFunc(r.heard, func(h heardRival) bool { return h.id == id })
	if i < 0 {
		r.heard = append(r.heard[max(0, len(r.heard)+1-wire.MaxMembers):], heardRival{})
		i = len(r.heard) - 1
	}
	r.heard[i] = heardRival{rival, id, now}
}

func (r *rivals) list(now wire.Time, own wire.Order) (list []Rival) {
	for _, h := range r.heard {
		if h.OwnOrder = own; now-h.heardAt < rivalFor {
			list = append(list, h.Rival)
		}
	}
	return list
}
