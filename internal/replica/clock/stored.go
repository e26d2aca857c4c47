package clock

import (
	"slices"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// MaxStored bounds what Append writes.
const MaxStored = MaxTimers*(MaxName+32) + wire.MaxMembers*(wire.MaxName+32) + 64

// Append encodes the clock. Equal clocks give equal bytes.
func (c *Clock) Append(b []byte) []byte {
	b = codec.PutNumber(codec.PutNumber(codec.PutNumber(b, c.now), c.view), uint64(len(c.members)))
	for _, m := range c.members {
		b = codec.PutNumber(codec.PutNumber(codec.PutBytes(b, m.name), m.time), m.seen)
	}
	t := &c.Timers
	b = codec.PutNumber(codec.PutNumber(codec.PutNumber(b, t.steady), t.last), uint64(len(t.ids)))
	for _, d := range slices.SortedFunc(slices.Values(t.due.items), deadline.compare) {
		b = codec.PutNumber(codec.PutNumber(codec.PutBytes(b, t.names[d.id]), d.id), d.at)
	}
	return b
}

// Decode replaces the clock with what Append wrote.
func (c *Clock) Decode(b []byte) error {
	r := codec.Reader{Rest: b}
	*c = Clock{now: wire.Micros(r.Number()), view: wire.ViewNumber(r.Number())}
	for range r.Count(wire.MaxMembers) {
		c.members = append(c.members, member{string(r.Bytes(wire.MaxName)), wire.Micros(r.Number()), wire.Order(r.Number())})
	}
	t := &c.Timers
	t.steady, t.last = wire.Micros(r.Number()), wire.TimerID(r.Number())
	for range r.Count(MaxTimers) {
		name, id, due := string(r.Bytes(MaxName)), wire.TimerID(r.UpTo(uint64(t.last))), wire.Micros(r.Number())
		_, taken := t.names[id]
		if r.Require(id != 0 && !taken && t.ids[name] == 0); r.Err() != nil {
			break
		}
		t.insert(name, id, due)
	}
	return r.Err()
}
