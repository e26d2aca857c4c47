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

// caller is the state of a pipe that carries a session.
type caller struct {
	nonce   wire.Nonce
	session wire.SessionID
	opening bool
	news    wire.NoteKind // to be told before anything else
	ended   bool          // and it has been told so

	wanted map[wire.Seq]struct{} // its answer is not there yet
	due    []wire.Seq
}

// replies has an item for each request in the table. They are the application's
// work, so they travel with its snapshot and not with the checkpoint.
type replies struct {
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

func (r *replies) drop(order wire.Order) {
	r.bytes -= len(r.byOrder[order].data)
	delete(r.byOrder, order)
}

// await makes room for a request's reply, which may or may not be coming. A member
// that has joined a service only to listen must not pass for a replica.
func (a *Agent) await(session wire.SessionID, c wire.Call, inherited, coming bool) {
	coming = coming && a.cfg.Replies
	a.replies.byOrder[c.Order] = reply{
		session: session, seq: c.Seq, inherited: inherited,
		made: !coming, lost: a.table.Replies && !coming,
	}
}

// Saved is a reply. Its Data never changes.
type Saved struct {
	Order wire.Order
	Data  []byte
	Lost  bool
}

// Reply saves the reply to a request, and keeps its Data. Only the first counts,
// and only while the client still needs it. One that is inherited comes from
// another member's snapshot. It reports whether there is reason to Step.
func (a *Agent) Reply(saved Saved, inherited bool) bool {
	r, ok := a.replies.byOrder[saved.Order]
	if r.released = r.released || !ok; r.made || !ok && !a.keyed(saved.Order) {
		return false
	}
	r.data, r.made, r.lost, r.inherited = saved.Data, true, saved.Lost, inherited
	a.replies.byOrder[saved.Order] = r
	if a.replies.bytes += len(r.data); a.replies.bytes > MaxReplyBytes {
		a.replies.shed(true)
		a.replies.shed(false)
	}
	a.ready(r.session, r.seq)
	if len(a.replies.repeats) != 0 && a.keyed(saved.Order) {
		a.reviewRepeats()
	}
	return len(a.dirty) != 0
}

// GiveUpReplies gives up the replies that are still to be made to requests up to an order
// number, since the application will not see those.
func (a *Agent) GiveUpReplies(upTo wire.Order) {
	for _, order := range slices.Sorted(maps.Keys(a.replies.byOrder)) {
		if order <= upTo {
			a.Reply(Saved{Order: order, Lost: true}, true)
		}
	}
}

func (r *replies) shed(released bool) {
	for _, order := range slices.Sorted(maps.Keys(r.byOrder)) {
		if old := r.byOrder[order]; old.released == released && len(old.data) != 0 && r.bytes > MaxReplyBytes/8*7 {
			r.bytes -= len(old.data)
			old.data, old.lost = nil, true
			r.byOrder[order] = old
		}
	}
}

// Saved lists the replies that have been made, to go with a snapshot.
func (a *Agent) Saved() (list []Saved) {
	if !a.cfg.Replies {
		return nil
	}
	for _, order := range slices.Sorted(maps.Keys(a.replies.byOrder)) {
		if r := a.replies.byOrder[order]; r.made {
			list = append(list, Saved{order, r.data, r.lost})
		}
	}
	return list
}

// opened tells a client that waits for a session of s, or that there is no room.
func (a *Agent) opened(nonce wire.Nonce, s *wire.Session) {
	g := a.opening[nonce]
	if g == nil {
		return
	}
	g.caller.news = wire.NoteOpened
	if a.touch(g); s != nil {
		delete(a.opening, nonce)
		a.attach(g, s.ID)
	}
}

func (a *Agent) attach(g *conn, id wire.SessionID) {
	// A late datagram can make a pipe that the client has given up. If that
	// displaces the live one, the client is told and makes a third.
	if old := a.attached[id]; old != nil {
		a.reset(old)
	}
	a.attached[id] = g
	g.caller.session, g.caller.opening, g.caller.wanted = id, false, map[wire.Seq]struct{}{}
}

// outcome gives the answer to an operation. It is settled if the answer is there,
// or will never be needed.
func (a *Agent) outcome(id wire.SessionID, seq wire.Seq) (note wire.Note, settled bool) {
	s := a.table.find(id)
	if s == nil || seq > s.Done {
		return note, a.table.ended(id)
	}
	i, ok := findCall(s, seq)
	if !ok {
		return note, true
	}
	call := s.Calls[i]
	note = wire.Note{Kind: wire.NoteAnswer, Seq: seq, Order: call.Order, Consumer: call.Consumer}
	if call.Repeat {
		settled = a.firstReply(&note)
		return note, settled
	}
	if !call.Request {
		reply, ours := a.builtins.Reply(builtin.CallID{Session: id, Seq: seq})
		note.Data = reply
		return note, !ours || len(reply) != 0
	}
	r := a.replies.byOrder[call.Order]
	note.Data, note.Lost, note.Inherited = r.data, r.lost, r.inherited
	return note, r.made
}

func (a *Agent) want(g *conn, seq wire.Seq) error {
	c := g.caller
	if len(c.wanted)+len(c.due) >= 4*wire.MaxCalls {
		return errBehind
	}
	if _, settled := a.outcome(c.session, seq); settled {
		c.due = append(c.due, seq)
	} else {
		c.wanted[seq] = struct{}{}
	}
	return nil
}

func (a *Agent) ready(id wire.SessionID, seq wire.Seq) {
	if g := a.attached[id]; g != nil {
		if _, ok := g.caller.wanted[seq]; ok {
			delete(g.caller.wanted, seq)
			g.caller.due = append(g.caller.due, seq)
			a.touch(g)
		}
	}
}

func (a *Agent) answer(g *conn) {
	c := g.caller
	if c.news != 0 && g.pipe.Room() {
		a.tell(g, &wire.Note{Kind: c.news, Session: c.session})
		c.news = 0
	}
	if c.news != 0 || c.opening {
		return
	}
	told := 0
	for ; told < len(c.due) && g.pipe.Room(); told++ {
		if note, _ := a.outcome(c.session, c.due[told]); note.Kind != 0 {
			a.tell(g, &note)
		}
	}
	c.due = slices.Delete(c.due, 0, told)
	if s := a.table.find(c.session); s != nil {
		g.pipe.Header.Done = s.Done
	} else if a.table.ended(c.session) && !c.ended && g.pipe.Room() {
		c.ended = true
		a.tell(g, &wire.Note{Kind: wire.NoteEnded, Order: a.status.Order})
	}
}

func (a *Agent) tell(g *conn, note *wire.Note) {
	a.head = note.AppendHead(a.head[:0])
	g.pipe.Write(a.head, note.Data)
}
