package clock

import (
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

const (
	// MaxTimers bounds the timers that are set.
	MaxTimers = 1 << 16
	// MaxName bounds a timer's name.
	MaxName = 255

	// slack bounds how much the steady time can gain on real time, over any span.
	slack wire.Micros = 2e6
)

// Timers never expire early, since only monotonic clocks measure them.
//
// Each replica measures a timer from the moment that it applied the Set, and the first
// to say that it is over ends it. One that has restarted since has lost that moment. So
// a timer also ends by the steady time, which counts for how long the group has run.
type Timers struct {
	steady wire.Micros
	last   wire.TimerID
	ids    map[string]wire.TimerID
	names  map[wire.TimerID]string
	due    queue // by the steady time

	local queue // by this replica's monotonic clock; it is no part of the replicated state
}

// Set starts a timer, or starts it again. It reports false if there is no room.
func (t *Timers) Set(name string, after wire.Micros, now wire.Time) bool {
	if t.Cancel(name); len(t.ids) >= MaxTimers {
		return false
	}
	t.last++
	t.insert(name, t.last, min(t.steady+after+slack, codec.MaxNumber))
	t.local.add(t.last, micros(now)+after+1) // micros rounds down
	return true
}

func (t *Timers) insert(name string, id wire.TimerID, due wire.Micros) {
	if t.ids == nil {
		t.ids, t.names = map[string]wire.TimerID{}, map[wire.TimerID]string{}
	}
	t.ids[name], t.names[id] = id, name
	t.due.add(id, due)
}

// Cancel removes a timer, if it is set.
func (t *Timers) Cancel(name string) {
	if id, ok := t.ids[name]; ok {
		delete(t.ids, name)
		delete(t.names, id)
		t.due.remove(id)
		t.local.remove(id)
	}
}

func (t *Timers) read(r *wire.Reading, expire func(string)) {
	end := func(id wire.TimerID) {
		if name, ok := t.names[id]; ok {
			t.Cancel(name)
			expire(name)
		}
	}
	t.steady = max(t.steady, min(r.Steady, codec.MaxNumber-1))
	for first, ok := t.due.first(); ok && first.at <= t.steady; first, ok = t.due.first() {
		end(first.id)
	}
	for _, id := range r.Over {
		end(id)
	}
}

func micros(d wire.Time) wire.Micros { return wire.Micros(d.Microseconds()) }
