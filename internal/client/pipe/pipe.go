// Package pipe carries records between a client and a member: in order, with
// none lost, and no faster than the other end reads them. It is a plain state
// machine, and the same at both ends.
package pipe

import (
	"bytes"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/net/rtt"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// MaxWindow bounds the segments in flight, and those that wait to be read.
	MaxWindow = 64
	// MinWindow is what a sender may assume before it has heard anything.
	MinWindow = 2

	// minFrame is a frame that every network carries.
	minFrame = 448
	// ackDelay gives an acknowledgement the chance to ride on an answer.
	ackDelay    = 2 * time.Millisecond
	minRetry    = 3 * ackDelay
	maxRetry    = 500 * time.Millisecond
	timedStamps = 16
	// MaxSlack is how long the acknowledgement of an unhurried segment waits for a ride.
	MaxSlack = 250 * time.Millisecond
	// maxKept is the largest buffer that an empty pipe keeps.
	maxKept = 16 << 10
)

// Pipe is one end. Its owner keeps the exported fields up to date.
type Pipe struct {
	// Header holds the fields of a segment that are not the pipe's own.
	Header wire.Segment
	// Window bounds both directions, from MinWindow to MaxWindow.
	Window int
	// Slack, if set, is how long the other end may take to have something to say. A segment that
	// flies alone then asks for no acknowledgement of its own, and is repeated that much later.
	// A request and its answer so take two datagrams instead of four.
	Slack time.Duration

	send  func(*wire.Segment)
	size  int // of a full payload
	out   outbound
	in    inbound
	trips rtt.Estimator
	floor time.Duration

	ackAt   wire.Time
	probing bool      // a probe is not answered yet
	probed  wire.Seq  // the stamp of the first one
	retryAt wire.Time // Never while we wait for nothing
	retries int
	relaxed bool      // all that we wait for is an unhurried segment
	askedAt wire.Time // since when we have waited and heard nothing
	movedAt wire.Time

	// The largest frame that this end takes, that the other takes, and that the way there carries.
	maxFrame, theirs, path int
}

// acked <= sent <= cut <= acked + MaxWindow
type outbound struct {
	small, large     []byte // written and not cut yet, in this order
	slots            [MaxWindow]slot
	acked, sent, cut wire.Seq
	limit            wire.Seq
	stamp, echoed    wire.Seq
	askedAt          [timedStamps]wire.Time // by stamp; Never if it asked for no answer
}

type slot struct {
	payload []byte // nil once the other end has it
	stamp   wire.Seq
}

// read <= held <= read + MaxWindow
type inbound struct {
	slots      [MaxWindow][]byte
	read, held wire.Seq
	high       wire.Seq // the highest that has come
	told       wire.Seq // the limit last sent
	stamp      wire.Seq
	buffer     []byte // of segments that are read; records start at offset
	offset     int
	peeked     int
}

// New returns a pipe that passes segments of up to maxFrame bytes to send. The
// round trip is a first guess, and may be zero.
func New(now wire.Time, maxFrame int, roundTrip time.Duration, send func(*wire.Segment)) *Pipe {
	p := &Pipe{
		Window: MaxWindow, send: send, maxFrame: maxFrame, theirs: minFrame, path: maxFrame, size: min(maxFrame, minFrame) - wire.SegmentHeader,
		floor: max(minRetry, 2*roundTrip), ackAt: wire.Never, retryAt: wire.Never, askedAt: wire.Never, movedAt: now,
	}
	p.out.limit, p.in.told = MinWindow, MinWindow
	return p
}

// Fit sets the largest frame that this end takes, and that the way to the other
// carries. Segments that are cut already keep their size.
func (p *Pipe) Fit(maxFrame, path int) {
	p.maxFrame, p.path = maxFrame, path
	p.size = min(maxFrame, path, p.theirs) - wire.SegmentHeader
}

// Room reports whether Write may be called.
func (p *Pipe) Room() bool { return len(p.out.large) == 0 && len(p.out.small) < p.size }

// Write queues the record head+body. It copies head. The body must never change.
func (p *Pipe) Write(head, body []byte) {
	o := &p.out
	if o.small = append(o.small, head...); len(body) < p.size {
		o.small = append(o.small, body...)
	} else {
		o.large = body
	}
	p.cut(p.size)
}

// cut makes segments of at least so many bytes, while the window has room.
func (p *Pipe) cut(least int) {
	o := &p.out
	for len(o.small)+len(o.large) >= least && o.cut < min(o.limit, o.acked+wire.Seq(p.Window)) {
		n := min(p.size, len(o.small))
		m := min(p.size-n, len(o.large))
		o.cut++
		o.slots[o.cut%MaxWindow] = slot{payload: slices.Concat(o.small[:n], o.large[:m])}
		o.small = o.small[:copy(o.small, o.small[n:])]
		o.large = o.large[m:]
	}
	// The end of one record must not keep the next from being written.
	if len(o.large) < p.size {
		o.small, o.large = append(o.small, o.large...), nil
	}
}

// Receive takes a segment of this pipe, which is only lent.
func (p *Pipe) Receive(now wire.Time, s *wire.Segment) {
	in, o := &p.in, &p.out
	if s.Ack > o.sent || s.Echo > o.stamp {
		return
	}
	if s.Stamp > in.stamp {
		// An echo names the very datagram that it answers. So a round trip is learnt
		// even when it outlasts the timeout, as it does under load.
		if at := o.askedAt[s.Echo%timedStamps]; s.Echo > o.echoed && o.stamp-s.Echo < timedStamps && at != wire.Never {
			p.trips.Sample(now - at)
			p.floor = max(minRetry, p.floor-p.floor/8, min(2*(now-at), maxRetry))
		}
		in.stamp, o.limit, o.echoed = s.Stamp, s.Limit, s.Echo
		p.theirs = max(s.Size, minFrame)
		p.Fit(p.maxFrame, p.path)
	}
	// Only an echo of something recent shows that the way there works too.
	if s.Echo >= p.probed {
		p.probing, p.askedAt = false, wire.Never
	}
	p.takeAcks(now, s)
	if s.Probe {
		// The other end may be asking because it lacks what we are in no hurry to repeat.
		if p.ackAt = now; p.relaxed && o.acked != o.sent {
			p.relaxed, p.retryAt = false, min(p.retryAt, now+minRetry)
		}
	}
	if s.Seq == 0 {
		return
	}
	switch {
	case s.Seq != in.held+1:
		p.ackAt = now
	case s.Unhurried:
		p.ackAt = min(p.ackAt, now+MaxSlack)
	default:
		p.ackAt = min(p.ackAt, now+ackDelay)
	}
	if s.Seq > in.held && s.Seq <= in.read+wire.Seq(p.Window) {
		in.slots[s.Seq%MaxWindow], in.high, p.movedAt = bytes.Clone(s.Payload), max(in.high, s.Seq), now
		for in.held < in.read+MaxWindow && in.slots[(in.held+1)%MaxWindow] != nil {
			in.held++
		}
	}
}

func (p *Pipe) takeAcks(now wire.Time, s *wire.Segment) {
	o := &p.out
	for seq := o.acked + 1; seq <= o.sent; seq++ {
		slot := &o.slots[seq%MaxWindow]
		if slot.payload == nil || seq > s.Ack && (seq-s.Ack > MaxWindow || !s.Held.Has(wire.Rank(seq-s.Ack-1))) {
			continue
		}
		slot.payload, p.movedAt, p.retries, p.retryAt = nil, now, 0, wire.Never
	}
	o.acked = max(o.acked, s.Ack)
	p.cut(p.size)
}

// Peek returns the body of the next record, valid until Pop, or nil if it is not
// whole yet. A record of more than limit bytes is left unread, and its size is
// returned as need.
func (p *Pipe) Peek(limit int) (body []byte, need int, err error) {
	in := &p.in
	for {
		rest := in.buffer[in.offset:]
		_, head, end, err := wire.RecordHeader(rest)
		switch {
		case err != nil:
			return nil, 0, err
		case head != 0 && end <= len(rest):
			in.peeked = end
			return rest[head:end:end], 0, nil
		case end > limit:
			return nil, end, nil
		case in.read == in.held:
			return nil, 0, nil
		}
		if in.offset != 0 {
			in.buffer, in.offset = in.buffer[:copy(in.buffer, rest)], 0
		}
		if end > cap(in.buffer) {
			in.buffer = slices.Grow(in.buffer, end+p.maxFrame-len(in.buffer))
		}
		in.read++
		slot := &in.slots[in.read%MaxWindow]
		in.buffer, *slot = append(in.buffer, *slot...), nil
	}
}

// Pop drops the record that Peek returned.
func (p *Pipe) Pop() {
	in := &p.in
	if in.offset += in.peeked; cap(in.buffer) > maxKept+2*p.maxFrame {
		in.buffer, in.offset = bytes.Clone(in.buffer[in.offset:]), 0
	}
	in.peeked = 0
}

// Probe asks the other end for a sign of life, until it gives one.
func (p *Pipe) Probe(now wire.Time) {
	if !p.probing {
		p.probing, p.ackAt = true, now
	}
}

// Tell has the next Flush send the header, even with nothing else to say.
func (p *Pipe) Tell(now wire.Time) { p.ackAt = now }

// Flush sends what is due, and returns when to call it again.
func (p *Pipe) Flush(now wire.Time) wire.Time {
	o := &p.out
	p.cut(1)
	late := now >= p.retryAt
	if late {
		p.retries, p.retryAt, p.probing, p.ackAt = p.retries+1, wire.Never, true, now
	}
	for seq := o.acked + 1; seq <= min(o.cut, o.limit); seq++ {
		// A segment is lost if one that was sent after it has arrived.
		if slot := &o.slots[seq%MaxWindow]; slot.payload != nil && (late || slot.stamp <= o.echoed) {
			p.transmit(now, seq, slot.payload)
			slot.stamp, o.sent, late = o.stamp, max(o.sent, seq), false
		}
	}
	if now >= p.ackAt || p.in.read+wire.Seq(p.Window+1)/2 >= p.in.told+1 {
		p.transmit(now, 0, nil)
	}
	if !p.probing && o.acked == o.cut && len(o.small)+len(o.large) == 0 {
		p.retries, p.retryAt, p.relaxed = 0, wire.Never, false
	} else if p.retryAt == wire.Never {
		if p.retryAt = now + max(p.Timeout(), min(p.Timeout()<<min(p.retries, 8), maxRetry)); p.relaxed {
			p.retryAt += p.Slack
		}
	}
	return min(p.ackAt, p.retryAt)
}

func (p *Pipe) transmit(now wire.Time, seq wire.Seq, payload []byte) {
	in, s := &p.in, &p.Header
	p.out.stamp++
	in.told, p.ackAt = in.read+wire.Seq(p.Window), wire.Never
	s.Stamp, s.Echo, s.Ack, s.Held, s.Limit = p.out.stamp, in.stamp, in.held, 0, in.told
	for i := wire.Seq(1); in.held+1+i <= in.high; i++ {
		if in.slots[(in.held+1+i)%MaxWindow] != nil {
			s.Held |= wire.Only(wire.Rank(i))
		}
	}
	p.out.askedAt[s.Stamp%timedStamps] = wire.Never
	if s.Probe = p.probing; s.Probe || seq != 0 {
		if p.out.askedAt[s.Stamp%timedStamps] = now; p.askedAt == wire.Never {
			p.askedAt, p.probed = now, s.Stamp
		}
	}
	if s.Unhurried = p.Slack != 0 && !s.Probe && p.out.alone(seq); s.Unhurried {
		// A member would time how long its client thinks.
		if p.relaxed = true; s.Down {
			p.out.askedAt[s.Stamp%timedStamps] = wire.Never
		}
	} else if p.relaxed && (s.Probe || seq != 0) {
		p.relaxed, p.retryAt = false, wire.Never
	}
	s.Size, s.Seq, s.Payload = p.maxFrame, seq, payload
	p.send(s)
	s.Payload = nil
}

// alone reports whether a segment is about to be sent for the first time, and is all that there is to send.
func (o *outbound) alone(seq wire.Seq) bool {
	return o.acked == o.sent && seq == o.sent+1 && seq == o.cut && len(o.small)+len(o.large) == 0
}

// Reset tells the other end, once, that this one is gone.
func (p *Pipe) Reset() {
	p.send(&wire.Segment{Pipe: p.Header.Pipe, Epoch: p.Header.Epoch, Down: p.Header.Down, Reset: true})
}

// Timeout is how long an answer may take.
func (p *Pipe) Timeout() time.Duration { return p.trips.Timeout(p.floor) }

// AskedAt is since when the other end has owed an answer, or wire.Never.
func (p *Pipe) AskedAt() wire.Time { return p.askedAt }

// MovedAt is when a payload last got through, in either direction.
func (p *Pipe) MovedAt() wire.Time { return p.movedAt }

// Busy reports whether the pipe holds segments.
func (p *Pipe) Busy() bool { return p.in.read != p.in.held || p.out.acked != p.out.cut }
