package sessions

import (
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// callers knows which pipe waits for which session and which answer.
type callers struct {
	conns    *conns
	ticker   *ticker
	status   *Status
	opening  map[wire.Nonce]*conn
	attached map[wire.SessionID]*conn
}

func newCallers(conns *conns, ticker *ticker, status *Status) callers {
	return callers{conns: conns, ticker: ticker, status: status, opening: map[wire.Nonce]*conn{}, attached: map[wire.SessionID]*conn{}}
}

// await has a pipe wait for the session that its client is opening.
func (cs *callers) await(g *conn, nonce wire.Nonce) {
	c := g.caller()
	c.nonce, c.opening = nonce, true
	if old := cs.opening[nonce]; old != nil {
		cs.conns.drop(old)
	}
	cs.opening[nonce] = g
}

// opened tells a client that waits for a session of s, or that there is no room.
func (cs *callers) opened(nonce wire.Nonce, s *wire.Session) {
	g := cs.opening[nonce]
	if g == nil {
		return
	}
	g.caller().news = wire.NoteOpened
	if cs.conns.touch(g); s != nil {
		delete(cs.opening, nonce)
		cs.attach(g, s.ID)
	}
}

func (cs *callers) attach(g *conn, id wire.SessionID) {
	// A late datagram can make a pipe that the client has given up. If that
	// displaces the live one, the client is told and makes a third.
	if old := cs.attached[id]; old != nil {
		cs.conns.reset(old)
	}
	cs.attached[id] = g
	c := g.caller()
	c.session, c.opening = id, false
}

func (cs *callers) ready(id wire.SessionID, seq wire.Seq) {
	if g := cs.attached[id]; g != nil {
		c := g.caller()
		if c.unwant(seq) {
			c.due = append(c.due, seq)
			cs.conns.touch(g)
		}
	}
}

// released says that an answer is not needed any more.
func (cs *callers) released(id wire.SessionID, seq wire.Seq) {
	if g := cs.attached[id]; g != nil {
		g.caller().unwant(seq)
	}
}

func (cs *callers) ended(id wire.SessionID) { cs.conns.touch(cs.attached[id]) }

func (cs *callers) forget(g *conn) {
	c := g.caller()
	if cs.ticker.note(g); cs.opening[c.nonce] == g {
		delete(cs.opening, c.nonce)
	}
	if cs.attached[c.session] == g {
		delete(cs.attached, c.session)
	}
}

// caller is the role of a pipe that carries a session.
type caller struct {
	callers *callers
	replies *replies

	nonce   wire.Nonce
	session wire.SessionID
	opening bool
	news    wire.NoteKind // to be told before anything else
	ended   bool          // and it has been told so

	wanted []wire.Seq // rising; their answers are not there yet
	due    []wire.Seq
}

// caller is nil unless the pipe carries a session.
func (g *conn) caller() *caller {
	c, _ := g.role.(*caller)
	return c
}

func (c *caller) end(g *conn) { c.callers.forget(g) }

func (c *caller) want(seq wire.Seq) error {
	if len(c.wanted)+len(c.due) >= 4*wire.MaxCalls {
		return errBehind
	}
	if _, settled := c.replies.outcome(c.session, seq); settled {
		c.due = append(c.due, seq)
	} else if i, found := slices.BinarySearch(c.wanted, seq); !found {
		c.wanted = slices.Insert(c.wanted, i, seq)
	}
	return nil
}

// unwant reports whether an answer was wanted.
func (c *caller) unwant(seq wire.Seq) bool {
	if len(c.wanted) == 0 || seq < c.wanted[0] {
		return false
	}
	i, found := slices.BinarySearch(c.wanted, seq)
	if found {
		c.wanted = slices.Delete(c.wanted, i, i+1)
	}
	return found
}

func (c *caller) serve(_ wire.Time, g *conn) (effort int) {
	conns, table := c.callers.conns, c.replies.table
	if c.news != 0 && g.pipe.Room() {
		conns.tell(g, &wire.Note{Kind: c.news, Session: c.session})
		c.news = 0
	}
	if c.news != 0 || c.opening {
		return 0
	}
	told := 0
	for ; told < len(c.due) && g.pipe.Room(); told++ {
		if note, _ := c.replies.outcome(c.session, c.due[told]); note.Kind != 0 {
			conns.tell(g, &note)
		}
	}
	c.due = slices.Delete(c.due, 0, told)
	if s := table.find(c.session); s != nil {
		g.pipe.Header.Done = s.Done
	} else if table.ended(c.session) && !c.ended && g.pipe.Room() {
		c.ended = true
		conns.tell(g, &wire.Note{Kind: wire.NoteEnded, Order: c.callers.status.Order})
	}
	return 0
}
