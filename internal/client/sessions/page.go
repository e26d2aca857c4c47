package sessions

import "github.com/urgc/urgc/internal/wire"

// Page is a stretch of an older journal, made again from the log on disk.
type Page struct {
	journal
	upTo wire.Order
	gap  bool // its events could not be read
	head []byte
}

// NewPage returns an empty page for about size bytes of what follows an order number.
func NewPage(after wire.Order, size int) *Page {
	return &Page{journal: journal{limit: size, lost: after}, upTo: after}
}

// Collect takes an event that another agent has just applied, unless the page is full.
func (p *Page) Collect(from *Agent, order wire.Order) {
	if order <= p.lost || p.bytes >= p.limit {
		return
	}
	p.upTo = order
	if j := &from.named; j.count() != 0 && j.at(j.count()-1).order == order {
		p.push(j.at(j.count()-1), nil)
	}
}

// Add takes the next event, and its message unless that is nil. It reports whether
// there is room for more.
func (p *Page) Add(order wire.Order, message *wire.Note) bool {
	if p.upTo = order; message != nil {
		p.head = message.AppendHead(p.head[:0])
		p.push(item{order: order, record: p.head}, message.Data)
	}
	return p.bytes < p.limit
}

// Abandon says that no more can be read up to an order number. A page that has
// nothing yet then stands for that gap.
func (p *Page) Abandon(upTo wire.Order) {
	if p.upTo == p.lost {
		p.upTo, p.gap = upTo, true
	}
}

// Follows reports whether the page has what comes after an order number.
func (p *Page) Follows(after wire.Order) bool { return p.lost <= after && after < p.upTo }
