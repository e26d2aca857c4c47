package sessions

import (
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// keepAllFor is how long every message is kept after a client last asked for that.
	keepAllFor = 10 * time.Second
	// MaxPages bounds the pages of every message that are in memory.
	MaxPages = 4
	pageLife = 5 * time.Second
)

// everything is what subscribers to every message read. It is empty unless there has
// been one of late. The journal is not the patterns', whose messages it would push out.
type everything struct {
	until   wire.Time
	journal *journal

	pages   []*Page // the latest last
	usedAt  wire.Time
	reading bool
}

func (e *everything) dueAt() wire.Time {
	if e.until == 0 {
		return wire.Never
	}
	return e.until
}

// KeepAll has every message after the latest event kept, for a while.
func (a *Agent) KeepAll(now wire.Time, latest wire.Order) {
	if a.all.until = now + keepAllFor; a.all.journal == nil {
		a.all.journal = &journal{limit: a.cfg.JournalBytes, lost: latest}
	}
}

func (a *Agent) stepAll(now wire.Time) {
	switch e := &a.all; {
	case e.until == 0:
	case now >= e.until:
		*e = everything{reading: e.reading}
	case now-e.usedAt >= pageLife:
		e.pages = nil
	}
}

func (a *Agent) journalOf(f *subscriber) *journal {
	if f.pattern == "" && a.all.journal != nil {
		return a.all.journal
	}
	return &a.journal
}

// PublishPlain takes a message with no subject.
func (a *Agent) PublishPlain(order wire.Order, session wire.SessionID, sender string, data []byte) {
	if a.all.journal != nil {
		a.keepPlain(order, session, sender, data)
	}
}

// PublishRow takes the records of several.
func (a *Agent) PublishRow(first wire.Order, sender string, records []byte) {
	for order := first; a.all.journal != nil && len(records) != 0; order++ {
		var data []byte
		data, records = wire.NextMessage(records)
		a.keepPlain(order, 0, sender, data)
	}
}

func (a *Agent) keepPlain(order wire.Order, session wire.SessionID, sender string, data []byte) {
	note := wire.Note{Kind: wire.NoteMessage, Order: order, Session: session, Sender: sender, Data: data}
	a.head = note.AppendHead(a.head[:0])
	a.all.journal.add(item{order: order, record: a.all.journal.keep(a.head, data)})
	a.Wake()
}

// pageOfAll is Config.Past for every message. One page is read at a time.
func (a *Agent) pageOfAll(now wire.Time, after wire.Order) (page *Page, gone wire.Order) {
	e := &a.all
	e.usedAt = now
	switch i := slices.IndexFunc(e.pages, func(p *Page) bool { return p.Follows(after) }); {
	case i >= 0 && e.pages[i].gap:
		return nil, e.pages[i].upTo
	case i >= 0:
		return e.pages[i], 0
	case e.reading:
		return nil, 0
	}
	asked := e.journal
	gone = a.cfg.Read(after, a.status.Order, func(page *Page) {
		// Otherwise nobody waits any more, or the numbering has changed.
		if e.reading = false; e.journal == asked {
			e.pages = append(slices.Delete(e.pages, 0, max(0, len(e.pages)+1-MaxPages)), page)
			e.usedAt = wire.Never
		}
		a.Wake()
	})
	e.reading = gone == 0
	return nil, gone
}
