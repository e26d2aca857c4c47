package decisions

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

const (
	// MaxDecisions and MaxBytes bound the decisions, and their names and values together.
	MaxDecisions = 65536
	MaxBytes     = 16 << 20
	// MaxWaiters bounds the calls that await one.
	MaxWaiters = 16384
)

// Table is the decisions of a group.
type Table struct {
	builtin.Base
	log     *builtin.Log
	decided []*Decision // by name
	bytes   int
	waiters []waiter // the oldest first
}

type waiter struct {
	call builtin.CallID
	name string
}

// New returns an empty table.
func New(log *builtin.Log) builtin.Machine { return &Table{log: log} }

func (d *Decision) size() int { return len(d.Name) + len(d.Value) }

func (t *Table) find(name string) (int, bool) {
	return slices.BinarySearchFunc(t.decided, name, func(d *Decision, name string) int { return strings.Compare(d.Name, name) })
}

// Call runs an Op.
func (t *Table) Call(c *builtin.Call) {
	var op Op
	err := op.decode(c.Data)
	own := c.Kind == wire.OpBroadcast
	if own {
		op.Name = BroadcastName(c.Sender, op.Name)
	}
	switch i, found := t.find(op.Name); {
	case err != nil, len(op.Name) > MaxName, op.Verb == Suspect && !IsBroadcast(op.Name), op.Verb == Propose && IsBroadcast(op.Name) && !own:
		t.log.Refuse(c.ID, builtin.Invalid, "it is malformed")
	case found && op.Verb == Forget:
		t.forget(c.ID, i)
	case found:
		t.log.Answer(c.ID, t.decided[i].append(nil))
	case op.Verb == Read || op.Verb == Forget:
		t.log.Answer(c.ID)
	case op.Verb != Await:
		t.decide(c.ID, i, &Decision{op.Name, c.Sender, t.log.Order(), op.Verb == Suspect, bytes.Clone(op.Value)})
	case len(t.waiters) == MaxWaiters:
		t.log.Refuse(c.ID, builtin.Full, fmt.Sprintf("%d calls await broadcasts already: end some", MaxWaiters))
	default:
		t.waiters = append(t.waiters, waiter{c.ID, op.Name})
	}
}

// accept answers a call that is about to change the table, or else refuses it.
func (t *Table) accept(id builtin.CallID, answer []byte) bool {
	fits := t.log.Fits(len(answer))
	t.log.Answer(id, answer)
	return fits
}

func (t *Table) decide(id builtin.CallID, i int, d *Decision) {
	if len(t.decided) == MaxDecisions || t.bytes+d.size() > MaxBytes {
		t.log.Refuse(id, builtin.Full, fmt.Sprintf("a group keeps %d decisions of %d MiB in all, and has %d of %d bytes: delete those that are no longer needed",
			MaxDecisions, MaxBytes>>20, len(t.decided), t.bytes))
		return
	}
	answer := d.append(nil)
	if !t.accept(id, answer) {
		return
	}
	t.decided, t.bytes = slices.Insert(t.decided, i, d), t.bytes+d.size()
	t.waiters = slices.DeleteFunc(t.waiters, func(w waiter) bool {
		if w.name == d.Name {
			t.log.Answer(w.call, answer)
		}
		return w.name == d.Name
	})
}

func (t *Table) forget(id builtin.CallID, i int) {
	d := *t.decided[i]
	size := d.size()
	if d.Value = nil; t.accept(id, d.append(nil)) {
		t.decided, t.bytes = slices.Delete(t.decided, i, i+1), t.bytes-size
	}
}

// Cancel withdraws a call that awaits a decision.
func (t *Table) Cancel(id builtin.CallID) {
	t.waiters = slices.DeleteFunc(t.waiters, func(w waiter) bool { return w.call == id })
}

// End withdraws all those of a session.
func (t *Table) End(session wire.SessionID) {
	t.waiters = slices.DeleteFunc(t.waiters, func(w waiter) bool { return w.call.Session == session })
}

// Size counts the decisions, and the bytes of their names and values.
func (t *Table) Size() (count, size int) { return len(t.decided), t.bytes }

// List returns up to limit decisions whose names sort after the given one.
func (t *Table) List(after string, limit int) []*Decision {
	i, found := t.find(after)
	if found {
		i++
	}
	return slices.Clone(t.decided[i:min(len(t.decided), i+limit)])
}

// Append encodes the table.
func (t *Table) Append(b []byte) []byte {
	if len(t.decided)+len(t.waiters) == 0 {
		return b
	}
	b = codec.PutNumber(slices.Grow(b, t.bytes+16*len(t.decided)), uint64(len(t.decided)))
	for _, d := range t.decided {
		b = d.append(b)
	}
	b = codec.PutNumber(b, uint64(len(t.waiters)))
	for _, w := range t.waiters {
		b = codec.PutBytes(w.call.Append(b), w.name)
	}
	return b
}

// Read takes up what Append wrote.
func (t *Table) Read(r *codec.Reader) {
	for i, n := 0, r.Count(MaxDecisions); i < n && r.Err() == nil; i++ {
		d := new(Decision)
		d.read(r)
		r.Require(i == 0 || t.decided[i-1].Name < d.Name)
		d.Value = bytes.Clone(d.Value)
		t.decided, t.bytes = append(t.decided, d), t.bytes+d.size()
	}
	for range r.Count(MaxWaiters) {
		t.waiters = append(t.waiters, waiter{builtin.ReadCallID(r), string(r.Bytes(MaxName))})
	}
}
