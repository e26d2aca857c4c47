package sessions

import "github.com/urgc/urgc/internal/wire"

// Page is a stretch of an older journal, made again from the log on disk.
type Page struct {
	journal
	upTo wire.Order
}

// NewPage returns an empty page for about size bytes of what follows an order number.
func NewPage(after wire.Order, size int) *Page {
	return &Page{journal{limit: size, lost: after}, after}
}

// Collect takes an event that another agent has just applied, unless the page is full.
func (p *Page) Collect(from *Agent, order wire.Order) {
	if order <= p.lost || p.bytes >= p.limit {
		return
	}
	p.upTo = order
	if items := from.journal.items; len(items) != 0 && items[len(items)-1].order == order {
		it := items[len(items)-1]
		p.items, p.bytes = append(p.items, it), p.bytes+it.size()
	}
}

// Follows reports whether the page has what comes after an order number.
func (p *Page) Follows(after wire.Order) bool { return p.lost <= after && after < p.upTo }

// Wake makes the subscribers that wait look again.
func (a *Agent) Wake() { a.journal.grown = true }

// readPast serves a subscriber that the journal does not reach back to. It returns
// the page to read, or nil if it has told of a gap or must wait.
func (a *Agent) readPast(g *conn) *Page {
	f := g.subscriber
	page, gone := a.cfg.Past(f.after)
	switch {
	case page != nil:
	case gone != 0:
		f.after = min(gone, a.journal.lost)
		a.report(g, wire.NoteGap)
		a.touch(g)
	case !f.isIdle:
		f.isIdle, a.idle = true, append(a.idle, g)
	}
	return page
}
