package site

import (
	"encoding/binary"
	"slices"
	"strconv"
	"strings"
)

// checker holds all that entities have sent and read against one history.
//
// Order and causality: one graph has an edge for each pair of events that some entity
// read in turn, sent in turn, or read and then sent. It must have no cycle.
// Completeness: all who read an event agree on who is in its channel then, and on the
// channel's next event. A message reaches each member that was there all along.
type checker struct {
	events []event
	edges  [][2]eventID
	clock  int
	gaps   int
	// moves says that sites change trees. A request that is lost may then be ordered
	// in the old tree at any time, and a message reaches only its own tree.
	moves bool
	// anyAnswers lets requests come back in any order.
	anyAnswers bool
}

type eventID int

type event struct {
	channel string
	alias   eventID // of a request to enter or leave: its indication
	next    eventID // in its channel
	members uint64  // a digest of those after it
	at      int     // when it was requested
	lost    bool
}

// history is one entity's.
type history struct {
	requests []eventID
	answered Seq
	last     eventID // that it read
	spans    map[string]*span
	read     map[eventID]bool
	log      []Entry
}

// span is one stay in a channel.
type span struct {
	self    Who
	since   int
	last    eventID
	members []Who
}

func (c *checker) add(channel string) eventID {
	if c.clock++; len(c.events) == 0 {
		c.events = append(c.events, event{})
	}
	c.events = append(c.events, event{channel: channel, at: c.clock})
	return eventID(len(c.events) - 1)
}

// tag names an entry or a departure, in a field that travels with it.
func (c *checker) tag(it *Item) { it.Root += "#" + strconv.Itoa(int(c.add(it.Channel))) }

func idOfItem(it *Item) eventID {
	if it.Kind == Message {
		id, _ := binary.Uvarint(it.Data)
		return eventID(id)
	}
	_, tag, _ := strings.Cut(it.Root, "#")
	id, _ := strconv.Atoi(tag)
	return eventID(id)
}

func (c *checker) edge(from, to eventID) {
	if from != 0 {
		c.edges = append(c.edges, [2]eventID{from, to})
	}
}

func (c *checker) requested(e *entity, it *Item) eventID {
	id := c.add(it.Channel)
	c.edge(e.history.last, id)
	e.history.requests = append(e.history.requests, id)
	return id
}

func digest(list []Who) (sum uint64) {
	for _, who := range list {
		sum = sum*1_000_003 + uint64(who.ID)
	}
	return sum + 1
}

func (c *checker) delivered(e *entity, entry Entry) {
	h := &e.history
	if h.spans == nil {
		h.spans, h.read = map[string]*span{}, map[eventID]bool{}
	}
	if entry.Ref != 0 {
		c.answered(e, entry)
	}
	switch entry.Kind {
	case Gap:
		c.gaps++
		delete(h.spans, entry.Channel)
		h.log = append(h.log, entry)
	case Message, Enter, Leave:
		c.indicated(e, entry.Item)
		h.log = append(h.log, entry)
	default:
	}
}

func (c *checker) answered(e *entity, entry Entry) {
	h := &e.history
	// Only the Void that ends a drop stands for several answers.
	if entry.Ref != h.answered+1 && (entry.Channel != "" || entry.Ref < h.answered) && !c.anyAnswers {
		failf("%s got the answer to request %d after that to %d", e.name, entry.Ref, h.answered)
	}
	for ; entry.Channel == "" && h.answered < entry.Ref; h.answered++ {
		c.events[h.requests[h.answered]].lost = true
	}
	h.answered = entry.Ref
	switch request := &c.events[h.requests[entry.Ref-1]]; entry.Kind {
	case Lost:
		c.gaps++
		request.lost = true
	case Enter, Leave:
		request.alias = idOfItem(entry.Item)
	default:
	}
}

func (c *checker) indicated(e *entity, it *Item) {
	h, id := &e.history, idOfItem(it)
	ev, s := &c.events[id], h.spans[it.Channel]
	if h.read[id] || ev.channel != it.Channel {
		failf("%s read event %d twice, or in the wrong channel", e.name, id)
	}
	c.edge(h.last, id)
	h.last, h.read[id] = id, true
	switch {
	case (s == nil) != (it.Members != nil):
		failf("%s read event %d of %s, which it is not in or has entered twice", e.name, id, it.Channel)
	case s == nil:
		c.clock++
		s = &span{self: it.Who, since: c.clock, members: slices.Clone(it.Members)}
		if h.spans[it.Channel] = s; it.Who.ID != e.id || it.Members[len(it.Members)-1] != it.Who {
			failf("%s got a list that does not end with itself", e.name)
		}
	case c.events[s.last].next != 0 && c.events[s.last].next != id:
		failf("in %s, %s read event %d after %d, and another read %d", it.Channel, e.name, id, s.last, c.events[s.last].next)
	case it.Kind != Message && (it.Kind == Enter) == slices.Contains(s.members, it.Who):
		failf("in %s, %s saw %v enter or leave twice", it.Channel, e.name, it.Who)
	case it.Kind == Enter:
		s.members = append(s.members, it.Who)
	case it.Kind == Leave:
		s.members = slices.DeleteFunc(s.members, func(who Who) bool { return who == it.Who })
	}
	if s.last != 0 {
		c.events[s.last].next = id
	}
	if ev.members != 0 && ev.members != digest(s.members) {
		failf("at event %d, %s disagrees with another on who is in %s", id, e.name, it.Channel)
	}
	if s.last, ev.members = id, digest(s.members); it.Kind == Leave && it.Who == s.self {
		delete(h.spans, it.Channel)
	}
}

// acyclic fails unless one total order fits all that was read and sent.
func (c *checker) acyclic(entities []*entity) {
	for _, e := range entities {
		var before eventID
		for i, id := range e.history.requests {
			if !c.moves || !c.events[id].lost && i < int(e.history.answered) {
				c.edge(before, id)
				before = id
			}
		}
	}
	resolve := func(id eventID) eventID { return max(id, c.events[id].alias) }
	after, waits := make([][]eventID, len(c.events)), make([]int, len(c.events))
	for _, edge := range c.edges {
		from, to := resolve(edge[0]), resolve(edge[1])
		after[from] = append(after[from], to)
		waits[to]++
	}
	var free []eventID
	for id := range waits {
		if waits[id] == 0 {
			free = append(free, eventID(id))
		}
	}
	for i := 0; i < len(free); i++ {
		for _, id := range after[free[i]] {
			if waits[id]--; waits[id] == 0 {
				free = append(free, id)
			}
		}
	}
	if len(free) != len(c.events) {
		failf("no causal, total order fits: %d events are on or behind a cycle", len(c.events)-len(free))
	}
}

// complete holds a tree at rest against what its entities asked for. It speaks of the
// messages that were sent after a time on the checker's clock.
func (c *checker) complete(entities []*entity, since int) {
	type key struct {
		top     ID
		channel string
	}
	keyOf := func(e *entity, channel string) key {
		return key{append(slices.Clip(e.to.place.path.Above), e.to.place.id)[0], channel}
	}
	entities = slices.DeleteFunc(slices.Clone(entities), func(e *entity) bool { return e.dead })
	in := map[key][]*entity{}
	for _, e := range entities {
		if h := &e.history; int(h.answered) != len(h.requests) || len(h.spans) != len(e.wants) {
			failf("%s has %d of %d answers, and is in %d channels of %d", e.name, h.answered, len(h.requests), len(h.spans), len(e.wants))
		}
		for channel := range e.wants {
			in[keyOf(e, channel)] = append(in[keyOf(e, channel)], e)
		}
	}
	for k, members := range in {
		for _, e := range members {
			s := e.history.spans[k.channel]
			if s == nil || s.last != members[0].history.spans[k.channel].last || len(s.members) != len(members) {
				failf("%s ends %s with %+v, which %d entities are in", e.name, k.channel, s, len(members))
			}
		}
	}
	for _, from := range entities {
		// What a subtree orders between being given up and learning of it stays there.
		since := since
		for n := from.to; n != nil; n = n.parent {
			since = max(since, n.toldAt+1)
		}
		for i, id := range from.history.requests {
			ev := &c.events[id]
			if from.requests[i].Kind != Message || ev.lost || ev.at < since {
				continue
			}
			for _, e := range in[keyOf(from, ev.channel)] {
				if e.history.spans[ev.channel].since < ev.at && !e.history.read[id] {
					failf("%s never read message %d, which %s sent to %s", e.name, id, from.name, ev.channel)
				}
			}
		}
	}
}
