package sim

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/wire"
)

// The members' application as clients see it. A host may not call its entity, so
// what it has to say waits as a chore for the end of the step.

func replyTo(order uint64) []byte {
	if order%16 == 0 {
		return pattern(order, 5000)
	}
	return pattern(order, int(order%40))
}

// describe adds to a delivery what concerns clients.
func (a *app) describe(d *check.Delivery, e *clag.Event) {
	w := a.node.w
	d.Subject, d.Session = e.Subject, uint64(e.Session)
	if registry := a.node.Registry(); registry.Features != 0 {
		d.Table = crc32.ChecksumIEEE(fmt.Append(nil, registry))
	}
	if len(w.Clients) == 0 {
		return
	}
	if table := a.node.Entity.Agent().Table(); table.Opened != 0 {
		d.Table = crc32.Update(d.Table, crc32.IEEETable, a.node.Entity.Agent().Builtins().Append(table.Append(nil)))
	}
	for _, part := range a.node.Entity.Agent().SharedState() {
		d.Table = crc32.Update(d.Table, crc32.IEEETable, part)
	}
	for _, c := range w.Clients {
		if e.Session != 0 && c.String() == e.Sender.Name {
			d.From = c.process()
		}
	}
}

// serve replies to a request at once or, one time in five, at the next event.
func (a *app) serve(d *check.Delivery) {
	if !a.node.w.Member.Replies {
		return
	}
	if (d.Order-1)%5 == 0 {
		a.reply(d.Order - 1)
	}
	if d.Session != 0 && d.Order%5 != 0 {
		a.reply(d.Order)
	}
}

func (a *app) reply(order uint64) {
	saved := sessions.Saved{Order: wire.Order(order), Data: replyTo(order)}
	a.chores = append(a.chores, func() { a.node.replica.Reply(saved) })
}

// endStep does the chores, and reports whether the entity should step again.
func (a *app) endStep() (again bool) {
	// As in package uic, a snapshot gets its replies after those that were carried over are in.
	replied := a.node.replica.Stepped().Replied
	for _, chore := range a.chores {
		chore()
	}
	again, a.chores = len(a.chores) != 0, nil
	return replied || again
}

// packReplies ends a snapshot with a handle on the replies that go with it.
func (a *app) packReplies(blob []byte) []byte {
	w := a.node.w
	if !w.Member.Replies {
		return blob
	}
	i := len(w.saved)
	w.saved = append(w.saved, nil)
	a.chores = append(a.chores, func() { w.saved[i] = a.node.Entity.Agent().Saved() })
	return binary.BigEndian.AppendUint32(blob, uint32(i))
}

func (a *app) unpackReplies(blob []byte) []byte {
	w, end := a.node.w, len(blob)-4
	if !w.Member.Replies || end < 0 {
		return blob
	}
	i := int(binary.BigEndian.Uint32(blob[end:]))
	if i >= len(w.saved) {
		w.Fail(fmt.Errorf("%v: state transfer: the end of the snapshot is damaged", a.node))
		return blob
	}
	for _, saved := range w.saved[i] {
		a.chores = append(a.chores, func() { a.node.Entity.Agent().Reply(saved, true) })
	}
	return blob[:end]
}
