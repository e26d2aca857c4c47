// Package clock makes one time, and timers, out of the readings that replicas put
// in the log. It is a plain state machine.
//
// The time is the latest that a majority of the view has reached. So a minority can
// neither push it ahead nor hold it back. Timers do not use it, because it jumps when
// clocks are set and when a group comes back.
package clock

import (
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// Clock depends on nothing but the log. The zero Clock has no time and no timer.
type Clock struct {
	Timers Timers

	now     wire.Micros
	view    wire.ViewNumber // zero until a reading has brought one
	members []member
}

type member struct {
	name string
	time wire.Micros
	seen wire.Order
}

// Now is zero until a majority has given a reading.
func (c *Clock) Now() wire.Micros { return c.now }

// Used reports whether the clock differs from the zero Clock.
func (c *Clock) Used() bool { return c.view != 0 || c.Timers.last != 0 || c.Timers.steady != 0 }

// ViewNumber is that of the latest view that the clock knows.
func (c *Clock) ViewNumber() wire.ViewNumber { return c.view }

// View follows a change of view. Those before the first reading are ignored, since
// a replica that began with a snapshot has not seen them.
func (c *Clock) View(number wire.ViewNumber, names []string) {
	if c.view != 0 {
		c.adopt(number, names)
	}
}

func (c *Clock) adopt(number wire.ViewNumber, names []string) {
	members := make([]member, len(names))
	for i, name := range names {
		if members[i].name = name; c.member(name) != nil {
			members[i] = *c.member(name)
		}
	}
	c.view, c.members = number, members
}

func (c *Clock) member(name string) *member {
	if i := slices.IndexFunc(c.members, func(m member) bool { return m.name == name }); i >= 0 {
		return &c.members[i]
	}
	return nil
}

// Read takes a reading, and calls expire for each timer that it ends. Expire may set
// and cancel timers.
func (c *Clock) Read(sender string, r *wire.Reading, expire func(timer string)) {
	if r.View > c.view {
		c.adopt(r.View, r.Members)
	}
	if m := c.member(sender); m != nil {
		m.time, m.seen = r.Time, r.Seen
		c.now = max(c.now, reached(c.members, func(m *member) wire.Micros { return m.time }))
	}
	c.Timers.read(r, expire)
}

// Seen is the latest event since which a majority has given a reading.
func (c *Clock) Seen() wire.Order {
	return reached(c.members, func(m *member) wire.Order { return m.seen })
}

// reached is the highest value that a majority has reached.
func reached[T ~uint64](members []member, of func(*member) T) T {
	if len(members) == 0 {
		return 0
	}
	var room [wire.MaxMembers]T
	values := room[:0]
	for i := range members {
		values = append(values, of(&members[i]))
	}
	slices.Sort(values)
	return values[(len(values)-1)/2]
}
