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

// journals holds all that subscribers read.
type journals struct {
	cfg   *Config
	named journal // the messages with subjects
	all   everything
	head  []byte
}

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

func (e *everything) step(now wire.Time) {
	switch {
	case e.until == 0:
	case now >= e.until:
		*e = everything{reading: e.reading}
	case now-e.usedAt >= pageLife:
		e.pages = nil
	}
}

func (js *journals) restart(last wire.Order) {
	js.named, js.all = journal{limit: js.cfg.JournalBytes, lost: last}, everything{until: js.all.until}
}

// Wake makes the subscribers that wait look again.
func (js *journals) Wake() { js.named.grown = true }

// KeepAll has every message after the latest event kept, for a while.
func (js *journals) KeepAll(now wire.Time, latest wire.Order) {
	if js.all.until = now + keepAllFor; js.all.journal == nil {
		js.all.journal = &journal{limit: js.cfg.JournalBytes, lost: latest}
	}
}

func (js *journals) journalOf(pattern string) *journal {
	if pattern == "" && js.all.journal != nil {
		return js.all.journal
	}
	return &js.named
}

func (js *journals) keepNamed(note *wire.Note, consumers []wire.ConsumerID) {
	js.head = note.AppendHead(js.head[:0])
	js.named.add(item{note.Order, note.Subject, js.head, consumers}, note.Data)
	if all := js.all.journal; all != nil {
		all.add(item{order: note.Order, record: js.head}, note.Data)
	}
}

// PublishPlain takes a message with no subject.
func (js *journals) PublishPlain(order wire.Order, session wire.SessionID, sender string, data []byte) {
	if js.all.journal != nil {
		js.keepPlain(order, session, sender, data)
	}
}

// PublishRow takes the records of several.
func (js *journals) PublishRow(first wire.Order, sender string, records []byte) {
	for order := first; js.all.journal != nil && len(records) != 0; order++ {
		var data []byte
		data, records = wire.NextMessage(records)
		js.keepPlain(order, 0, sender, data)
	}
}

func (js *journals) keepPlain(order wire.Order, session wire.SessionID, sender string, data []byte) {
	note := wire.Note{Kind: wire.NoteMessage, Order: order, Session: session, Sender: sender, Data: data}
	js.head = note.AppendHead(js.head[:0])
	js.all.journal.add(item{order: order, record: js.head}, data)
	js.Wake()
}

// pageOfAll is Config.Past for every message. One page is read at a time.
func (js *journals) pageOfAll(now wire.Time, after, latest wire.Order) (page *Page, gone wire.Order) {
	e := &js.all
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
	gone = js.cfg.Read(after, latest, func(page *Page) {
		// Otherwise nobody waits any more, or the numbering has changed.
		if e.reading = false; e.journal == asked {
			e.pages = append(slices.Delete(e.pages, 0, max(0, len(e.pages)+1-MaxPages)), page)
			e.usedAt = wire.Never
		}
		js.Wake()
	})
	e.reading = gone == 0
	return nil, gone
}
