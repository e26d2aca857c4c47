package clag

import (
	"math"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// The log on disk extends the history, for members and for subscribers.

const (
	// diskPatience is how long a durable member goes on asking for what some say
	// is gone. Those who have it may be reading it from their disks.
	diskPatience = 2 * time.Second
	// maxPages bounds the pages in memory, which share the size of the history.
	maxPages = 4
	pageLife = 5 * time.Second
)

// oldest is the first entry that others can get from this member.
func (e *Entity) oldest() wire.Index {
	if e.keeper == nil {
		return e.ring.Oldest()
	}
	return min(e.ring.Oldest(), e.keeper.log.First().Head.Final.Index+1)
}

// trimmable is the last entry that may leave the ring. Only whole segments are
// read back, so the ring keeps the one that is being written.
func (e *Entity) trimmable() wire.Index {
	if e.keeper == nil {
		return math.MaxUint64
	}
	return e.keeper.log.Last().Head.Final.Index
}

// wantFromDisk answers for chunks that have left the ring, and reports whether it
// can. While their segment is being read it is silent, and is asked again.
func (e *Entity) wantFromDisk(from wire.MemberID, want *wire.Want) bool {
	if e.keeper == nil {
		return false
	}
	var v *wal.Contents
	live := e.store.streams[want.Source]
	for i := range want.Mask.Span() {
		data := wire.Data{Source: want.Source, Seq: want.From + wire.Seq(i)}
		if !want.Mask.Has(i) {
			continue
		} else if live != nil && data.Seq > live.low {
			e.sendChunk(from, live, data.Seq)
			continue
		}
		if v == nil || v.Chunk(data.Source, data.Seq) == nil {
			var kept bool
			if v, kept = e.keeper.log.WithChunk(e.keeper.now, data.Source, data.Seq); v == nil {
				return kept
			}
		}
		if chunk := v.Chunk(data.Source, data.Seq); chunk != nil {
			e.post(from, data.AppendHeader(e.frame), chunk)
			e.counters.Repeats++
		}
	}
	return true
}

// fetchFromDisk is wantFromDisk for entries.
func (e *Entity) fetchFromDisk(from wire.MemberID, index wire.Index) bool {
	if e.keeper == nil {
		return false
	}
	v, kept := e.keeper.log.WithEntry(e.keeper.now, index)
	if v != nil {
		e.sendLog(from, func(yield func(*wire.Entry)) {
			for i := index; i <= min(v.End.Final.Index, index+maxAnswer-1); i++ {
				yield(v.Entry(i))
			}
		})
	}
	return kept
}

// library holds pages of old messages with subjects.
type library struct {
	pages   []*sessions.Page // the latest last
	usedAt  wire.Time
	awaited bool // a subscriber waits for the disk
	closing bool // for the segment that is being written
}

func (l *library) tidy(now wire.Time) wire.Time {
	if now-l.usedAt >= pageLife || l.pages == nil {
		l.pages = nil
		return wire.Never
	}
	return l.usedAt + pageLife
}

// past is sessions.Config.Past.
func (e *Entity) past(after wire.Order) (*sessions.Page, wire.Order) {
	k := e.keeper
	k.usedAt = k.now
	if i := slices.IndexFunc(k.pages, func(p *sessions.Page) bool { return p.Follows(after) }); i >= 0 {
		return k.pages[i], 0
	}
	s, oldest := k.log.WithOrder(after)
	switch {
	case e.exit.zombie:
		return nil, math.MaxUint64
	case s == nil:
		return nil, oldest
	case s == k.log.Last():
		k.closing = true
	default:
		var page *sessions.Page
		size := e.cfg.HistoryBytes / maxPages
		k.log.Scan(s, func(cp *wire.Checkpoint, v *wal.Contents) { page = makePage(cp, v, after, size) }, func() {
			k.pages, k.usedAt = append(k.pages[max(0, len(k.pages)+1-maxPages):], page), k.now
		})
	}
	k.awaited = true
	return nil, 0
}

// makePage runs beside the entity, and shares nothing with it.
func makePage(cp *wire.Checkpoint, v *wal.Contents, after wire.Order, size int) *sessions.Page {
	page := sessions.NewPage(after, size)
	var r *Reader
	r = NewReader(cp, func(event *Event) { page.Collect(r.entity.agent, event.Order) })
	r.Read(v)
	return page
}

// Reader turns the segments of a directory into events, with no group.
type Reader struct {
	entity *Entity
}

type readerHost struct {
	Host
	deliver func(*Event)
}

func (readerHost) Room() bool          { return true }
func (h readerHost) Deliver(e *Event)  { h.deliver(e) }
func (h readerHost) DeliverRow(r *Row) { r.Each(h.deliver) }

// NewReader returns a reader that stands at a checkpoint.
func NewReader(cp *wire.Checkpoint, deliver func(*Event)) *Reader {
	e := New(0, Config{HistoryBytes: 1}, readerHost{deliver: deliver})
	e.replayFrom(cp, false)
	e.cursor.replay.until = math.MaxUint64
	return &Reader{e}
}

// Read delivers the final events of the next segment, and returns the last order number.
func (r *Reader) Read(v *wal.Contents) wire.Order {
	e, c := r.entity, &r.entity.cursor
	for c.replay.volume = v; len(c.rest) != 0 || c.announce || c.at != v.End.Final; {
		if len(c.rest) != 0 {
			e.readRecord()
		} else {
			e.advance()
		}
	}
	return c.order
}
