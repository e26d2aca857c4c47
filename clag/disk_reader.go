package clag

import (
	"math"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxPages bounds the pages in memory, which share the size of the history.
	maxPages = 4
	pageLife = 5 * time.Second
)

// diskReader extends the history with the log on disk, for members and for subscribers.
type diskReader struct {
	log      *wal.Log
	pageSize int
	standing *standing
	chunks   *chunkLog
	writer   *diskWriter
	now      wire.Time // of the latest input

	cached  []*sessions.Page // of old messages with subjects, the latest last
	usedAt  wire.Time
	awaited bool // a subscriber waits for the disk
}

func (r *diskReader) oldest() wire.Index {
	return min(r.chunks.ring.Oldest(), r.log.Health.Oldest())
}

// trimmable keeps the segment that is being written in the ring, since only whole
// segments are read back.
func (r *diskReader) trimmable() wire.Index { return r.log.Segments.Last().Head.Final.Index }

func (r *diskReader) overgrown(read wire.Index) bool { return r.log.Retention.Overgrown(read) }

func (r *diskReader) withEntry(index wire.Index) (*wal.Contents, bool) {
	return r.log.Cache.WithEntry(r.now, index)
}

func (r *diskReader) withChunk(source wire.MemberID, seq wire.Seq) (*wal.Contents, bool) {
	return r.log.Cache.WithChunk(r.now, source, seq)
}

func (r *diskReader) pages() func(wire.Order) (*sessions.Page, wire.Order) { return r.page }

func (r *diskReader) page(after wire.Order) (*sessions.Page, wire.Order) {
	r.usedAt = r.now
	if i := slices.IndexFunc(r.cached, func(p *sessions.Page) bool { return p.Follows(after) }); i >= 0 {
		return r.cached[i], 0
	}
	s, oldest := r.log.Segments.WithOrder(after)
	switch {
	case r.standing.zombie:
		return nil, math.MaxUint64
	case s == nil:
		return nil, oldest
	case s == r.log.Segments.Last():
		r.writer.closing = true
	default:
		var page *sessions.Page
		size := r.pageSize
		r.log.Cache.Scan(s, func(cp *wire.Checkpoint, segment *wal.Contents) { page = makePage(cp, segment, after, size) }, func() {
			r.cached, r.usedAt = append(r.cached[max(0, len(r.cached)+1-maxPages):], page), r.now
		})
	}
	r.awaited = true
	return nil, 0
}

func (r *diskReader) tidy(now wire.Time) wire.Time {
	if now-r.usedAt >= pageLife || r.cached == nil {
		r.cached = nil
		return wire.Never
	}
	return r.usedAt + pageLife
}

// makePage runs beside the entity, and shares nothing with it.
func makePage(cp *wire.Checkpoint, segment *wal.Contents, after wire.Order, size int) *sessions.Page {
	page := sessions.NewPage(after, size)
	var r *Reader
	r = NewReader(cp, func(event *Event) { page.Collect(r.applier.agent, event.Order) })
	_ = r.Read(segment) // the member has applied all of it before
	return page
}
