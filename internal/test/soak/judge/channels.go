package judge

import (
	"fmt"
	"maps"
	"slices"
)

// Happening is what an entity of the tree has read or done.
type Happening string

const (
	Emitted Happening = "emitted"
	Read    Happening = "read"
	// Entered and Left are about the Sender.
	Entered Happening = "entered"
	Left    Happening = "left"
	Gap     Happening = "gap"
)

// Message is one that an entity has emitted. It numbers those of each channel from 1.
type Message struct {
	Channel, Sender string
	Number          uint64
}

// Channel is one happening at an entity.
type Channel struct {
	Entity string
	What   Happening
	Message
	// Present lists who is in the channel at the entity's own entry.
	Present []string `json:",omitempty"`
}

type entity struct {
	read, emitted Message // the last of each
	stays         map[string]*stay
}

// stay is an entity's time in a channel, up to a gap.
type stay struct {
	last    Message
	present map[string]uint64 // the last number read from each since it entered, or zero
}

// channels checks that all that entities read and emit fits one causal order, with nothing missing between gaps.
type channels struct {
	entities map[string]*entity
	next     map[Message]Message   // in its channel
	after    map[Message][]Message // what must follow each
}

func newChannels() *channels {
	return &channels{map[string]*entity{}, map[Message]Message{}, map[Message][]Message{}}
}

func (c *channels) precedes(first, second Message) {
	if first != (Message{}) && !slices.Contains(c.after[first], second) {
		c.after[first] = append(c.after[first], second)
	}
}

func (c *channels) take(h Channel) error {
	e := c.entities[h.Entity]
	if e == nil {
		e = &entity{stays: map[string]*stay{}}
		c.entities[h.Entity] = e
	}
	switch s := e.stays[h.Channel]; {
	case h.What == Emitted:
		c.precedes(e.read, h.Message)
		c.precedes(e.emitted, h.Message)
		e.emitted = h.Message
	case h.What == Gap:
		delete(e.stays, h.Channel)
	case s == nil && h.What == Entered && h.Sender == h.Entity:
		e.stays[h.Channel] = &stay{present: map[string]uint64{}}
		for _, name := range h.Present {
			e.stays[h.Channel].present[name] = 0
		}
	case s == nil, h.Sender == h.Entity && h.What != Read:
		return fmt.Errorf("with no gap to explain it, an entity has %+v", h)
	case h.What == Entered:
		s.present[h.Sender] = 0
	case h.What == Left:
		delete(s.present, h.Sender)
	default:
		c.precedes(e.read, h.Message)
		e.read = h.Message
		return c.read(h.Entity, s, h.Message)
	}
	return nil
}

func (c *channels) read(who string, s *stay, m Message) error {
	if s.last != (Message{}) {
		if other, known := c.next[s.last]; known && other != m {
			return fmt.Errorf("after %v, %s has read %v and another entity %v", s.last, who, m, other)
		}
		c.next[s.last] = m
	}
	// A sender that has had a gap may have lost messages, but then the others saw it leave.
	if last, present := s.present[m.Sender]; present {
		if s.present[m.Sender] = m.Number; last != 0 && m.Number != last+1 {
			return fmt.Errorf("%s has read %v after that sender's %d, with no gap", who, m, last)
		}
	}
	s.last = m
	return nil
}

// check takes away each message that nothing precedes. Any that remain are on a cycle, or behind one.
func (c *channels) check() error {
	waits := map[Message]int{}
	for _, later := range c.after {
		for _, m := range later {
			waits[m]++
		}
	}
	free := slices.DeleteFunc(slices.Collect(maps.Keys(c.after)), func(m Message) bool { return waits[m] > 0 })
	for i := 0; i < len(free); i++ {
		for _, m := range c.after[free[i]] {
			if waits[m]--; waits[m] == 0 {
				delete(waits, m)
				free = append(free, m)
			}
		}
	}
	for m := range waits {
		return fmt.Errorf("no causal, total order fits the channels: %d messages are on or behind a cycle, such as %v", len(waits), m)
	}
	return nil
}
