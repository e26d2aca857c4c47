package sessions

import (
	"maps"
	"slices"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/wire"
)

// MaxReplyBytes bounds the replies that one member keeps for clients that have not
// released them. Past it the oldest are given up.
const MaxReplyBytes = 128 << 20

// replies has an item for each request in the table, unless there is nothing to say of it.
// They are the application's work, so they travel with its snapshot and not with the
// checkpoint.
type replies struct {
	table    *table
	machines *machines
	callers  *callers
	expected bool // the application makes them

	byOrder map[wire.Order]reply
	bytes   int
	repeats []repeat
}

type reply struct {
	session   wire.SessionID
	seq       wire.Seq
	data      []byte
	made      bool
	lost      bool
	inherited bool
	released  bool // and kept for a repeat of its key
}

// Saved is a reply. Its Data never changes.
type Saved struct {
	Order wire.Order
	Data  []byte
	Lost  bool
}

// restart holds what the calls in the table wait for, and no more.
func (rs *replies) restart(coming bool) {
	rs.byOrder, rs.bytes, rs.repeats = map[wire.Order]reply{}, 0, nil
	for _, s := range rs.table.Sessions {
		for _, c := range s.Calls {
			if c.Request {
				rs.await(s.ID, c, true, coming)
			} else if c.Repeat {
				rs.repeats = append(rs.repeats, repeat{s.ID, c.Seq})
			}
		}
	}
}

// await makes room for a request's reply, which may or may not be coming. A member
// that has joined a service only to listen must not pass for a replica.
func (rs *replies) await(session wire.SessionID, c wire.Call, inherited, coming bool) {
	if !rs.expected && !inherited && !rs.table.keyed(c.Order) {
		return // find can tell all about it
	}
	coming = coming && rs.expected
	rs.byOrder[c.Order] = reply{
		session: session, seq: c.Seq, inherited: inherited,
		made: !coming, lost: rs.table.Replies && !coming,
	}
}

// find gives the reply to a request that is in the table.
func (rs *replies) find(order wire.Order) reply {
	if r, ok := rs.byOrder[order]; ok || rs.expected {
		return r
	}
	return reply{made: true, lost: rs.table.Replies}
}

// Reply saves the reply to a request, and keeps its Data. Only the first counts,
// and only while the client still needs it. One that is inherited comes from
// another member's snapshot. It reports whether there is reason to Step.
func (rs *replies) Reply(saved Saved, inherited bool) bool {
	r, ok := rs.byOrder[saved.Order]
	if r.released = r.released || !ok; r.made || !ok && !rs.table.keyed(saved.Order) {
		return false
	}
	r.data, r.made, r.lost, r.inherited = saved.Data, true, saved.Lost, inherited
	rs.byOrder[saved.Order] = r
	if rs.bytes += len(r.data); rs.bytes > MaxReplyBytes {
		rs.shed(true)
		rs.shed(false)
	}
	rs.callers.ready(r.session, r.seq)
	if len(rs.repeats) != 0 && rs.table.keyed(saved.Order) {
		rs.reviewRepeats()
	}
	return len(rs.callers.conns.dirty) != 0
}

// GiveUpReplies gives up the replies that are still to be made to requests up to an order
// number, since the application will not see those.
func (rs *replies) GiveUpReplies(upTo wire.Order) {
	for _, order := range slices.Sorted(maps.Keys(rs.byOrder)) {
		if order <= upTo {
			rs.Reply(Saved{Order: order, Lost: true}, true)
		}
	}
}

// Saved lists the replies that have been made, to go with a snapshot.
func (rs *replies) Saved() (list []Saved) {
	if !rs.expected {
		return nil
	}
	for _, order := range slices.Sorted(maps.Keys(rs.byOrder)) {
		if r := rs.byOrder[order]; r.made {
			list = append(list, Saved{order, r.data, r.lost})
		}
	}
	return list
}

// outcome gives the answer to an operation. It is settled if the answer is there,
// or will never be needed.
func (rs *replies) outcome(id wire.SessionID, seq wire.Seq) (note wire.Note, settled bool) {
	s := rs.table.find(id)
	if s == nil || seq > s.Done {
		return note, rs.table.ended(id)
	}
	i, ok := findCall(s, seq)
	if !ok {
		return note, true
	}
	call := s.Calls[i]
	note = wire.Note{Kind: wire.NoteAnswer, Seq: seq, Order: call.Order, Consumer: call.Consumer}
	if call.Repeat {
		settled = rs.firstReply(&note)
		return note, settled
	}
	if !call.Request {
		reply, ours := rs.machines.builtins.Reply(builtin.CallID{Session: id, Seq: seq})
		note.Data = reply
		return note, !ours || len(reply) != 0
	}
	r := rs.find(call.Order)
	note.Data, note.Lost, note.Inherited = r.data, r.lost, r.inherited
	return note, r.made
}

func (rs *replies) drop(order wire.Order) {
	rs.bytes -= len(rs.byOrder[order].data)
	delete(rs.byOrder, order)
}

func (rs *replies) shed(released bool) {
	for _, order := range slices.Sorted(maps.Keys(rs.byOrder)) {
		if old := rs.byOrder[order]; old.released == released && len(old.data) != 0 && rs.bytes > MaxReplyBytes/8*7 {
			rs.bytes -= len(old.data)
			old.data, old.lost = nil, true
			rs.byOrder[order] = old
		}
	}
}
