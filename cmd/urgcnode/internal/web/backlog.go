package web

import (
	"slices"
	"sort"
	"strconv"
	"sync"
	"time"

	"github.com/urgc/urgc/internal/client/subject"
	"github.com/urgc/urgc/uic"
)

const (
	blockSize    = 256 << 10
	itemOverhead = 112 // an item in a slice that may be half empty
	// readSize bounds what a reader holds, however large the events are.
	readSize = 64 << 10
	// readEffort bounds the items that a reader looks at while it has the lock.
	readEffort = 1024
	maxRecent  = 8
)

// backlog holds the latest events, encoded. Readers only copy from it, so a slow one
// holds nothing back and keeps nothing alive. The agent's journal would not do: it
// lacks views, and messages with no subject.
type backlog struct {
	limit  int
	encode func([]byte, *uic.Indication) []byte
	line   []byte // only add uses it

	mu     sync.RWMutex
	items  []item
	bytes  int
	block  []byte
	last   uic.Order     // of the latest event or gap
	era    int           // counts the times that the numbering began anew
	losses int           // counts the times that the majority was lost
	closed bool          // nothing more will come
	change chan struct{} // nil unless a reader waits
	tally  tally
}

type item struct {
	order   uic.Order
	subject string
	line    []byte
}

func (it *item) size() int { return len(it.line) + len(it.subject) + itemOverhead }

// tally is what the metrics and the page show of the deliveries.
type tally struct {
	messages, bytes, views, gaps uint64
	recent                       [maxRecent]recentMessage // a ring, by messages
	movedAt                      time.Time
	recentViews                  []recentView
}

func newBacklog(limit int, encode func([]byte, *uic.Indication) []byte) *backlog {
	return &backlog{limit: limit, encode: encode}
}

func (b *backlog) add(ind *uic.Indication) {
	if cap(b.line) > blockSize {
		b.line = nil
	}
	b.line = b.encode(b.line[:0], ind)
	b.mu.Lock()
	defer b.mu.Unlock()
	switch t := &b.tally; ind.Kind {
	case uic.KindMessage:
		t.recent[t.messages%maxRecent] = recentMessage{ind.Order, ind.Sender, ind.Subject, len(ind.Data)}
		t.messages, t.bytes = t.messages+1, t.bytes+uint64(len(ind.Data))
		b.keep(ind)
	case uic.KindView:
		view := recentView{ind.Order, ind.View.Number, ind.View.Members, time.Now()}
		t.views, t.recentViews = t.views+1, append([]recentView{view}, t.recentViews[:min(len(t.recentViews), maxRecent-1)]...)
		b.keep(ind)
	case uic.KindGap:
		t.gaps++
		b.advance(ind.GapFrom, ind.Order)
	case uic.KindMajorityLost:
		b.losses++
	default:
	}
	if !ind.More {
		b.wake()
	}
}

// advance notices a member that has joined another group, whose numbers mean other events.
func (b *backlog) advance(first, last uic.Order) {
	if first <= b.last {
		b.items, b.bytes, b.era = nil, 0, b.era+1
	}
	b.last = last
}

func (b *backlog) keep(ind *uic.Indication) {
	b.advance(ind.Order, ind.Order)
	it := item{order: ind.Order, subject: ind.Subject}
	if size := len(b.line); size > blockSize/16 {
		it.line = slices.Clone(b.line)
	} else {
		if size > cap(b.block)-len(b.block) {
			b.block = make([]byte, 0, blockSize)
			b.wake() // a member that always has more must not starve its readers
		}
		b.block = append(b.block, b.line...)
		it.line = b.block[len(b.block)-size:]
	}
	b.items, b.bytes = append(b.items, it), b.bytes+it.size()
	for b.bytes > b.limit && len(b.items) > 1 {
		b.bytes -= b.items[0].size()
		b.items[0], b.items = item{}, b.items[1:]
	}
	if len(it.line) > blockSize/16 {
		b.wake()
	}
}

func (b *backlog) wake() {
	b.tally.movedAt = time.Now()
	if b.change != nil {
		close(b.change)
		b.change = nil
	}
}

func (b *backlog) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	b.wake()
}

// changed returns a channel for a reader to take before it looks, and wait on after.
func (b *backlog) changed() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.change == nil {
		b.change = make(chan struct{})
	}
	return b.change
}

func (b *backlog) counts() tally {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.tally
}

// cursor is a reader's place.
type cursor struct {
	after       uic.Order // it has had all up to here
	offset      int       // and this much of the next line
	era, losses int
	until       uic.Order // zero is never
	pattern     string
	sse         bool
	disk        bool // it can read there what the backlog lacks
}

func (c *cursor) done() bool { return c.until != 0 && c.after >= c.until }

func (c *cursor) wants(name string) bool {
	return c.pattern == "" || name != "" && subject.Match(c.pattern, name)
}

// copy appends up to readSize of the next event's line. Once that is whole, the offset is zero.
func (c *cursor) copy(out []byte, order uic.Order, line []byte) []byte {
	if c.offset == 0 {
		out = c.open(out, order)
	}
	n := min(len(line)-c.offset, readSize)
	out = append(out, line[c.offset:][:n]...)
	if c.offset += n; c.offset < len(line) {
		return out
	}
	c.after, c.offset = order, 0
	return c.shut(out)
}

// present returns a place after the latest event.
func (b *backlog) present() cursor {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return cursor{after: b.last, era: b.era, losses: b.losses}
}

// progress is how a read ended.
type progress uint8

const (
	more     progress = iota
	level             // with the backlog
	finished          // level, and better served by another member
	broken            // its place is gone, in a way that no gap can tell
	onDisk            // what comes next is there, if anywhere
	complete          // it has had the last event that it asked for
)

// find gives the first item after a cursor, and the order number before that.
func (b *backlog) find(c *cursor) (i int, before uic.Order) {
	if i = sort.Search(len(b.items), func(i int) bool { return b.items[i].order > c.after }); i == len(b.items) {
		return i, b.last
	}
	return i, b.items[i].order - 1
}

// lacks gives the last of the events that follow a cursor and are not here. It is not
// beyond the cursor if there are none, or if the numbering has begun anew.
func (b *backlog) lacks(c *cursor) uic.Order {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if _, before := b.find(c); c.era == b.era {
		return before
	}
	return 0
}

// read appends about readSize of what follows the cursor, and moves it.
func (b *backlog) read(out []byte, c *cursor) ([]byte, progress) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if c.era != b.era {
		return out, broken
	}
	i, _ := b.find(c)
	for end := i + readEffort; !c.done(); i++ {
		before := b.last
		if i < len(b.items) {
			before = b.items[i].order - 1
		}
		switch {
		case before <= c.after:
		case c.disk:
			return out, onDisk
		case c.offset != 0:
			return out, broken
		default:
			out = b.gapTo(out, c, before)
		}
		switch {
		case c.done():
		case i == len(b.items) && (b.closed || c.losses != b.losses):
			return out, finished
		case i == len(b.items):
			return out, level
		case i == end || len(out) >= readSize:
			return out, more
		case !c.wants(b.items[i].subject):
			c.after = b.items[i].order
		default:
			if out = c.copy(out, b.items[i].order, b.items[i].line); c.offset != 0 {
				return out, more
			}
		}
	}
	return out, complete
}

func (b *backlog) gapTo(out []byte, c *cursor, last uic.Order) []byte {
	if c.until != 0 {
		last = min(last, c.until)
	}
	gap := uic.Indication{Kind: uic.KindGap, GapFrom: c.after + 1, Order: last}
	c.after = last
	return c.shut(b.encode(c.open(out, last), &gap))
}

func appendID(out []byte, order uic.Order) []byte {
	return append(strconv.AppendUint(append(out, "id: "...), uint64(order), 10), '\n')
}

// open starts a server-sent event. JSON escapes line breaks, so one field holds it all.
func (c *cursor) open(out []byte, order uic.Order) []byte {
	if c.sse {
		return append(appendID(out, order), "data: "...)
	}
	return out
}

func (c *cursor) shut(out []byte) []byte {
	if c.sse {
		return append(out, '\n')
	}
	return out
}
