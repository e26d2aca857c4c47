package sessions

import (
	"errors"
	"slices"
	"sort"
	"time"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/client/subject"
	"github.com/urgc/urgc/internal/wire"
)

const (
	maxBlock     = 256 << 10
	itemOverhead = 160 // an item in a slice that may be half empty
	// maxNames bounds the subjects whose strings are shared.
	maxNames = 4096

	// Effort is counted in items looked at, and is bounded for one subscriber's
	// turn and for one step.
	turnEffort     = 1024
	stepEffort     = 16 * turnEffort
	pipeEffort     = 32
	bytesPerEffort = 64
	effortPause    = 100 * time.Microsecond
)

var errBehind = errors.New("the client has run too far ahead of this member")

// journal holds the latest messages that have a subject. Subscribers only read
// it, so none can hold anything back: one that is too slow finds a gap.
type journal struct {
	limit int
	items []item
	bytes int
	lost  wire.Order // messages up to here may be missing
	grown bool
	block []byte
	names map[string]string
}

type item struct {
	order     wire.Order
	subject   string
	record    []byte // a NoteMessage; it never changes
	consumers []wire.ConsumerID
}

func (it *item) size() int {
	return len(it.record) + len(it.subject) + 8*len(it.consumers) + itemOverhead
}

// Publish takes a message with a subject, and returns the subject as a string.
func (a *Agent) Publish(order wire.Order, session wire.SessionID, sender string, name, data []byte) string {
	j := &a.journal
	note := wire.Note{Kind: wire.NoteMessage, Order: order, Session: session, Sender: sender, Subject: j.intern(name), Data: data}
	a.head = note.AppendHead(a.head[:0])
	it := item{order, note.Subject, j.keep(a.head, data), a.table.deal(note.Subject)}
	if j.add(it); a.all.journal != nil {
		a.all.journal.add(item{order: order, record: a.all.journal.keep(a.head, data)})
	}
	a.builtins.Advance(a.table.Now, order)
	a.builtins.Message(builtin.Message{Order: order, Session: session, Sender: sender, Subject: note.Subject, Data: data})
	return note.Subject
}

func (j *journal) add(it item) {
	j.items, j.bytes, j.grown = append(j.items, it), j.bytes+it.size(), true
	for j.bytes > j.limit && len(j.items) > 1 {
		j.lost, j.bytes = j.items[0].order, j.bytes-j.items[0].size()
		j.items[0], j.items = item{}, j.items[1:]
	}
}

func (j *journal) intern(name []byte) string {
	text, ok := j.names[string(name)]
	if !ok {
		if j.names == nil || len(j.names) == maxNames {
			j.names = map[string]string{}
		}
		text = string(name)
		j.names[text] = text
	}
	return text
}

func (j *journal) keep(head, data []byte) []byte {
	size := len(head) + len(data)
	if size > maxBlock/16 {
		return slices.Concat(head, data)
	}
	if size > cap(j.block)-len(j.block) {
		j.block = make([]byte, 0, min(2*cap(j.block)+size, maxBlock))
	}
	j.block = append(append(j.block, head...), data...)
	return slices.Clip(j.block[len(j.block)-size:])
}

// subscriber is the state of a pipe that carries a subscription.
type subscriber struct {
	pattern  string // empty for every message
	consumer wire.ConsumerID
	fromNow  bool
	after    wire.Order // what matches up to here is in the pipe
	told     wire.Order // and the client will know that up to here
	owed     bool       // it is owed word of its progress
	skipped  int        // bytes passed over since it was told
	large    wire.Order // of a record that the pipe may still be cutting up
	isIdle   bool
}

// pins reports whether the pipe alone keeps a large record in memory.
func (f *subscriber) pins(g *conn, j *journal) bool {
	return f.large != 0 && f.large <= j.lost && !g.pipe.Room() && !g.pipe.Busy()
}

func (a *Agent) follow(g *conn) error {
	op := &a.op
	if all := len(op.Subject) == 0 && op.Consumer == 0; !all && subject.CheckPattern(string(op.Subject)) != nil {
		return wire.ErrMalformed
	}
	g.subscriber = &subscriber{pattern: string(op.Subject), consumer: op.Consumer, fromNow: op.From == 0, after: max(op.From, 1) - 1}
	return nil
}

func (f *subscriber) wants(it *item) bool {
	if f.consumer != 0 {
		return slices.Contains(it.consumers, f.consumer)
	}
	return f.pattern == "" || subject.Match(f.pattern, it.subject)
}

func (a *Agent) feed(now wire.Time, g *conn) (effort int) {
	f := g.subscriber
	if id := jobs.WorkerOf(f.consumer); id != 0 {
		return a.feedWorker(g, id)
	}
	if f.pattern == "" {
		a.KeepAll(now, a.status.Order)
	}
	j := a.journalOf(f)
	if !g.pipe.Room() {
		return 0 // its next acknowledgement brings us back
	}
	var page *Page
	if f.large = 0; f.fromNow {
		f.fromNow, f.after = false, a.status.Order
		a.report(g, wire.NoteMark)
	} else if f.after < j.lost && a.cfg.Past != nil {
		if page = a.readPast(now, g); page == nil {
			return 0
		}
		j = &page.journal
	} else if f.after < j.lost {
		f.after = j.lost
		a.report(g, wire.NoteGap)
	}
	i := sort.Search(len(j.items), func(i int) bool { return j.items[i].order > f.after })
	for ; i < len(j.items) && g.pipe.Room() && effort < turnEffort; i++ {
		it := &j.items[i]
		f.after, f.skipped, effort = it.order, f.skipped+it.size(), effort+1
		if f.wants(it) {
			g.pipe.Write(nil, it.record)
			f.told, f.skipped, effort = it.order, 0, effort+len(it.record)/bytesPerEffort
			if len(it.record) > maxBlock/16 {
				f.large = it.order
			}
		}
	}
	if !g.pipe.Room() {
		return effort
	}
	if f.large = 0; i < len(j.items) {
		a.touch(g)
	} else if page != nil {
		f.after = page.upTo
		a.touch(g)
	} else if f.after = max(f.after, a.status.Order); !f.isIdle {
		f.isIdle, a.idle = true, append(a.idle, g)
	}
	// A subscriber to a quiet subject must not seem to be far behind when it has
	// to resume elsewhere.
	if f.after > f.told && (f.owed || f.skipped > j.limit/16) {
		a.report(g, wire.NoteMark)
	}
	return effort
}

func (a *Agent) report(g *conn, kind wire.NoteKind) {
	f := g.subscriber
	f.told, f.owed, f.skipped = f.after, false, 0
	a.tell(g, &wire.Note{Kind: kind, Order: f.after})
}
