package clag

import (
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// A sender looks again at a send buffer that was full after a pause, which grows while it stays so.
const (
	minDrainPause = time.Millisecond
	maxDrainPause = 100 * time.Millisecond
)

// Outlet is the host's send buffer. It counts in full datagrams for everyone, each of
// which takes as much room as all its unicast copies.
type Outlet interface {
	// Share is how many can be on their way with no risk of filling it.
	Share() int
	// Look sends what is queued, and returns how many more fit now and how many have yet
	// to leave. It may cost a system call.
	Look() (room, queued int)
}

// outlet keeps a sender's chunks within the send buffer. The share alone would do that,
// but most of what is on its way has usually left the host. So beyond its share the
// sender looks, and a long or fast path is not held to one buffer a round trip.
type outlet struct {
	buffer  Outlet // nil is no limit
	storage storage
	backlog backlog
	credit  int  // chunks that may go before the next look
	choked  bool // the latest look found no room
	tookAt  wire.Time
}

// begin starts a burst. What the last one found is out of date.
func (o *outlet) begin(now wire.Time, own *stream) {
	if o.buffer == nil {
		return
	}
	o.credit = max(0, o.buffer.Share()-int(own.held-own.final))
	// A look within the burst would cut it in two, and wake every receiver twice.
	if own.held-own.final >= minDepth && now-o.backlog.lookedAt >= lookAgain {
		o.look(now, own)
	}
}

// take reports whether one more chunk may be sent.
func (o *outlet) take(now wire.Time, own *stream) bool {
	if o.buffer == nil {
		return true
	}
	// What is final has left.
	b, few := &o.backlog, own.held-own.final < minDepth
	if o.credit == 0 || !few && b.room() == 0 {
		o.look(now, own)
	}
	if o.choked = o.credit == 0 || !few && b.room() == 0; !o.choked {
		o.credit, o.tookAt = o.credit-1, now
		b.queued++
	}
	return !o.choked
}

func (o *outlet) look(now wire.Time, own *stream) {
	room, queued := o.buffer.Look()
	o.backlog.look(now, queued)
	// Chunks that wait for the disk will all leave at once.
	for seq := own.held; room > 0 && seq > own.final && !o.storage.mayShow(own, seq); seq-- {
		room--
	}
	o.credit = max(o.credit, room)
}

// dueAt is when to try again.
func (o *outlet) dueAt(now wire.Time) wire.Time {
	if o.choked {
		return now + min(max((now-o.tookAt)/4, minDrainPause), maxDrainPause)
	}
	return wire.Never
}
