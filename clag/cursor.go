package clag

import (
	"bytes"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// entrySource is a stretch of the final log: the ring, or a segment from the disk.
type entrySource interface {
	entry(wire.Index) *wire.Entry
	// read gives the chunk s.read. It may add chunks up to upTo, and then moves s.read.
	read(s *stream, upTo wire.Seq) []byte
	// rosterAfter gives the view that an entry makes of the one before.
	rosterAfter(entry *wire.Entry, before *roster) *roster
}

// cursor is a place in the final log.
type cursor struct {
	at       wire.Stamp // the last entry that is wholly read
	roster   *roster    // the view after it
	announce bool       // that view is still to be delivered

	inside bool // the next entry is begun
	cut    int  // and its cuts before this one are done
	source *stream
	rest   []byte // of source's current chunk
}

// advance opens the next chunk of the entry after at, or else moves past that entry
// and returns its change of view.
func (c *cursor) advance(log entrySource) wire.Change {
	entry := log.entry(c.at.Index + 1)
	for c.inside = true; c.cut < len(entry.Cuts); c.cut++ {
		cut := entry.Cuts[c.cut]
		if s := c.roster.streams[cut.Source]; s.read < cut.UpTo {
			s.read++
			// An empty chunk says that its source has restarted, and will never
			// finish the record that it was sending.
			if c.source, c.rest = s, log.read(s, cut.UpTo); len(c.rest) == 0 {
				s.partial, s.restart = nil, s.read
			}
			return wire.Change{}
		}
	}
	c.at, c.cut, c.inside = entry.Stamp, 0, false
	if !entry.Change.None() {
		for r := range entry.Change.Remove.Ranks {
			c.roster.streams[r].partial = nil // half a message, never to be finished
		}
		c.roster = log.rosterAfter(entry, c.roster)
	}
	return entry.Change
}

// detach lets go of the ring, so that the cursor can go on through segments.
func (c *cursor) detach() {
	own := &roster{view: c.roster.view}
	for _, live := range c.roster.streams {
		s := &stream{member: live.member, read: live.read, restart: live.restart, partial: live.partial}
		if live.partial = nil; live == c.source {
			c.source = s
		}
		own.streams = append(own.streams, s)
	}
	c.roster, c.rest = own, bytes.Clone(c.rest)
}

// attach goes on in the ring, whose roster at the cursor is given.
func (c *cursor) attach(live *roster) {
	for i, s := range c.roster.streams {
		live.streams[i].read, live.streams[i].restart, live.streams[i].partial = s.read, s.restart, s.partial
	}
	c.roster = live
}

// segmentSource reads a segment. Its rosters' streams hold no chunks.
type segmentSource struct{ *wal.Contents }

func (g segmentSource) entry(i wire.Index) *wire.Entry { return g.Entry(i) }

func (g segmentSource) read(s *stream, _ wire.Seq) []byte { return g.Chunk(s.member.ID, s.read) }

func (segmentSource) rosterAfter(entry *wire.Entry, before *roster) *roster {
	next := &roster{view: before.view.Next(entry.Change)}
	for _, m := range next.view.Members {
		s := &stream{member: m}
		if old := before.view.Rank(m.ID); old != wire.NoRank {
			s = before.streams[old]
		}
		next.streams = append(next.streams, s)
	}
	return next
}
