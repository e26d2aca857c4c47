package clag

import "github.com/urgc/urgc/internal/wire"

// scanner finds the early records in one stream, ahead of the cursor. It reads only
// headers, and copies a record only once all of it is here.
type scanner struct {
	stream *stream
	drops  int // the stream's, when the scanner last stood at the cursor
	at     place
	// restart is the last empty chunk that it has passed.
	restart wire.Seq

	// The record that it is in.
	start  place
	header []byte // as long as that is not whole
	kind   wire.RecordKind
	left   int // of its body; zero while in the header
	size   int

	// lost says that it cannot tell where it stands, until the cursor has caught up.
	lost bool
}

// place is the next byte of a stream.
type place struct {
	seq    wire.Seq
	offset int
}

// follow moves the scanner up to the cursor, which is between two entries, and reports
// whether it may read on. Owed says that the reader has had more than the cursor has.
func (c *scanner) follow(owed bool) bool {
	s := c.stream
	if c.lost = c.lost || c.drops != s.drops; owed || !c.lost && c.at.seq > s.read {
		return !c.lost
	}
	c.drops, c.lost, c.at = s.drops, false, place{seq: s.read + 1}
	c.start, c.header, c.left = place{seq: s.read}, c.header[:0], 0
	if kind, head, end, _ := wire.RecordHeader(s.partial); head != 0 {
		c.kind, c.size, c.left = kind, end, end-len(s.partial)
	} else {
		c.header = append(c.header, s.partial...)
	}
	return true
}

// next gives the body of the next early record that ends by a chunk, and that chunk.
// Given says that the body is a copy.
func (c *scanner) next(upTo wire.Seq) (body []byte, end wire.Seq, given bool) {
	for c.at.seq <= upTo && !c.lost {
		chunk, seq := c.stream.get(c.at.seq), c.at.seq
		if len(chunk) == 0 { // its source has restarted, and will never finish the record
			c.header, c.left, c.restart = c.header[:0], 0, seq
		} else if c.read(chunk) && c.kind == wire.RecordEarly {
			body, given = c.record(chunk)
		}
		if c.at.offset == len(chunk) {
			c.at = place{seq: seq + 1}
		}
		if body != nil {
			return body, seq, given
		}
	}
	return nil, 0, false
}

// read consumes some of a chunk, and reports whether a record ends there.
func (c *scanner) read(chunk []byte) bool {
	rest := chunk[c.at.offset:]
	if c.left == 0 {
		known := len(c.header)
		if known == 0 {
			if _, plain := wire.CountMessages(rest, len(rest)); plain != 0 {
				c.at.offset += plain
				return false
			}
			c.start = c.at
		}
		c.header = append(c.header, rest[:min(len(rest), wire.MaxRecordHeader-known)]...)
		kind, head, end, err := wire.RecordHeader(c.header)
		if c.lost = err != nil; head == 0 {
			c.at.offset = len(chunk)
			return false
		}
		c.kind, c.size, c.left, c.header = kind, end, end-known, c.header[:0]
	}
	n := min(c.left, len(rest))
	c.at.offset, c.left = c.at.offset+n, c.left-n
	return c.left == 0
}

// record gives the body of the record that has just ended in a chunk.
func (c *scanner) record(last []byte) (body []byte, given bool) {
	s, from := c.stream, c.start
	var whole []byte
	if given = from.seq != c.at.seq; given {
		whole = make([]byte, 0, c.size)
		if from.seq <= s.read { // the cursor has the start, which may have left the ring
			whole, from = append(whole, s.partial...), place{seq: s.read + 1}
		}
		for ; from.seq < c.at.seq; from = (place{seq: from.seq + 1}) {
			whole = append(whole, s.get(from.seq)[from.offset:]...)
		}
		whole = append(whole, last[:c.at.offset]...)
	} else {
		whole = last[from.offset:c.at.offset]
	}
	_, head, end, _ := wire.RecordHeader(whole)
	return whole[head:end:end], given
}
