package agree

import (
	"fmt"
	"maps"
	"slices"
)

// ChannelEvent is a line of "urgcnode channel --json".
type ChannelEvent struct {
	Type    string `json:"type"`
	Channel string `json:"channel"`
	Site    string `json:"site"`
	Sender  string `json:"sender"`
	Data    string `json:"data"`
}

// Emitted is a message, and how many events its sender had read before it.
type Emitted struct {
	Channel, Data string
	After         int
}

// Entity is all that one entity has read and sent. Names, and a sender's messages, must be unique.
type Entity struct {
	Name string
	Read []ChannelEvent
	Sent []Emitted
}

// CheckChannels judges entities that have read all that they will. Their events must fit one
// causal, total order, and none may be missing or repeated, except at a gap.
func CheckChannels(entities []Entity) error {
	h := history{
		vague: map[[2]string]bool{}, before: map[ChannelEvent][]ChannelEvent{}, next: map[ChannelEvent]ChannelEvent{},
		last: map[string]ChannelEvent{}, read: map[ChannelEvent]bool{}, sent: map[ChannelEvent]bool{},
	}
	for _, e := range entities {
		h.noteVague(e)
	}
	for _, step := range []func(Entity) error{h.addRead, h.addSent, h.checkEnds} {
		for _, e := range entities {
			if err := step(e); err != nil {
				return fmt.Errorf("%s %w", e.Name, err)
			}
		}
	}
	return h.checkOrder()
}

type history struct {
	// vague holds the senders and channels whose entries and departures cannot be told apart.
	vague      map[[2]string]bool
	before     map[ChannelEvent][]ChannelEvent
	next       map[ChannelEvent]ChannelEvent // in the same channel
	last       map[string]ChannelEvent       // by entity and channel, for those that are still in it
	read, sent map[ChannelEvent]bool
}

func (h *history) noteVague(e Entity) {
	entered := map[string]bool{}
	for _, ev := range e.Read {
		if own := ev.Type == "enter" && ev.Sender == e.Name; ev.Type == "gap" || own && entered[ev.Channel] {
			h.vague[[2]string{e.Name, ev.Channel}] = true
		} else if own {
			entered[ev.Channel] = true
		}
	}
}

// identify drops the site, which a sender does not know of its messages.
func (h *history) identify(ev ChannelEvent) (ChannelEvent, bool) {
	ev.Site = ""
	return ev, ev.Type == "message" || ev.Type != "gap" && !h.vague[[2]string{ev.Sender, ev.Channel}]
}

func (h *history) addRead(e Entity) error {
	var previous ChannelEvent
	in := map[string]ChannelEvent{} // the latest event, or none yet
	site := map[string]string{}     // from which it has entered
	for _, raw := range e.Read {
		latest, inside := in[raw.Channel]
		if !inside {
			site[raw.Channel] = raw.Site
		}
		// After its site is founded anew, it may see its former self leave from the old one.
		own := raw.Sender == e.Name && raw.Site == site[raw.Channel]
		if inside == (own && raw.Type == "enter") && raw.Type != "gap" {
			return fmt.Errorf("read %v, which does not fit its own entries and departures", raw)
		}
		if ev, known := h.identify(raw); known {
			if other, ok := h.next[latest]; ok && other != ev {
				return fmt.Errorf("read %v after %v, where another read %v", ev, latest, other)
			} else if latest.Type != "" {
				h.next[latest] = ev
			}
			h.before[ev] = append(h.before[ev], previous)
			h.read[ev], previous, latest = true, ev, ev
		}
		if in[raw.Channel] = latest; raw.Type == "gap" || raw.Type == "leave" && own {
			delete(in, raw.Channel)
		}
	}
	for channel, ev := range in {
		h.last[e.Name+" "+channel] = ev
	}
	return nil
}

func (h *history) addSent(e Entity) error {
	var previous ChannelEvent
	for _, m := range e.Sent {
		ev := ChannelEvent{Type: "message", Channel: m.Channel, Sender: e.Name, Data: m.Data}
		if !h.read[ev] && !h.vague[[2]string{e.Name, m.Channel}] {
			return fmt.Errorf("sent %v, which nobody read", ev)
		}
		h.before[ev] = append(h.before[ev], previous)
		for _, cause := range slices.Backward(e.Read[:m.After]) {
			if cause, known := h.identify(cause); known {
				h.before[ev] = append(h.before[ev], cause)
				break
			}
		}
		h.sent[ev], previous = true, ev
	}
	return nil
}

func (h *history) checkEnds(e Entity) error {
	for _, raw := range e.Read {
		ev, _ := h.identify(raw)
		if ev.Type == "message" && !h.sent[ev] {
			return fmt.Errorf("read %v, which nobody sent", ev)
		}
		if missed, ok := h.next[ev]; ok && missed.Type == "message" && h.last[e.Name+" "+ev.Channel] == ev {
			return fmt.Errorf("never read %v", missed)
		}
	}
	return nil
}

// checkOrder takes away the events that nothing waits for, until only cycles are left.
func (h *history) checkOrder() error {
	awaited := map[ChannelEvent]int{}
	for _, causes := range h.before {
		for _, cause := range causes {
			awaited[cause]++
		}
	}
	free := slices.DeleteFunc(slices.Collect(maps.Keys(h.before)), func(ev ChannelEvent) bool { return awaited[ev] != 0 })
	for len(free) != 0 {
		ev := free[len(free)-1]
		free = free[:len(free)-1]
		for _, cause := range h.before[ev] {
			if awaited[cause]--; awaited[cause] == 0 {
				free = append(free, cause)
			}
		}
		delete(h.before, ev)
	}
	if len(h.before) != 0 {
		return fmt.Errorf("no causal, total order fits %d of the events", len(h.before))
	}
	return nil
}
