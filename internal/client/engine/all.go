package engine

import (
	"fmt"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// remindEvery is how often all members are asked to go on keeping every message.
	// Any of them can then take over a subscription to those with no gap.
	remindEvery = time.Second
	// maxDeclined gives a member of a later release time to answer, should loss hide it.
	maxDeclined = 6
)

var errNoAll = fmt.Errorf("%w: no member that answers can send messages that have no subject: upgrade the members, or subscribe to a pattern", wire.ErrTooOld)

func (c *contact) answersAll(all bool) {
	if c.all = all; all {
		c.declined = 0
	} else {
		c.declined++
	}
}

func (s *Subscription) suits(c *contact) bool { return s.Pattern != "" || c.all }

func (e *Entity) chooseFor(s *Subscription) *contact { return e.chooseAmong(s.suits) }

// countFor counts the members that can serve a subscription.
func (e *Entity) countFor(s *Subscription) (n int) {
	for i := range e.contacts {
		if c := &e.contacts[i]; s.suits(c) || c.declined == 0 {
			n++
		}
	}
	return n
}

func (e *Entity) tooOldForAll() bool {
	return slices.ContainsFunc(e.contacts, func(c contact) bool { return c.declined >= maxDeclined })
}
