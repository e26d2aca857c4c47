package wal

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// Need is a part of the log that another member must give.
type Need struct {
	wire.Stretch
	segment *Segment // to mend, or to put the stretch before
	kind    needKind
}

type needKind uint8

const (
	needPast needKind = iota
	needSegment
	needCheckpoint
)

// Mends reports whether the need is for something damaged.
func (n *Need) Mends() bool { return n.kind != needPast }

// Local reports whether the log before it is enough to meet the need.
func (n *Need) Local() bool { return n.kind == needCheckpoint }

// Mender says what the log needs from other members, and saves what they give.
type Mender struct {
	*directory
	segments  *Segments
	jobs      *lanes
	health    *Health
	retention *Retention
}

// NextMend returns the oldest damage that has not been tried in vain.
func (m *Mender) NextMend() (need Need, ok bool) {
	for s := range m.health.damaged {
		if need, ok := m.mend(s); ok && !s.tried {
			return need, true
		}
	}
	return Need{}, false
}

func (m *Mender) mend(s *Segment) (need Need, ok bool) {
	at, next := s.Head.Final.Index, m.segments.Get(s.Number+1)
	if s.logErr == nil {
		return Need{wire.Stretch{Floor: at, To: at}, s, needCheckpoint}, s.checkpointErr != nil
	}
	need = Need{wire.Stretch{Floor: at, To: next.Head.Final.Index, Founding: s.founding()}, s, needSegment}
	if s.adrift {
		need.Size = 4 * maxSegment // more than it held, so that those before it have room for the rest
	}
	return need, !next.adrift // that one goes first, and so shows where this one ends
}

// GiveUp says that no member has met a need. If that is sure, nobody should wait for it.
func (m *Mender) GiveUp(need *Need, sure bool) {
	for s := need.segment; s != nil && need.Mends() && s.unread() != nil; s = m.segments.Get(s.Number - 1) {
		if s.tried, s.hopeless = true, sure; !s.adrift {
			return
		}
	}
}

// Retry returns the nth of the needs that were given up, counting round, for another try.
func (m *Mender) Retry(n int) (need Need, ok bool) {
	var needs []Need
	for s := range m.health.damaged {
		if need, ok := m.mend(s); ok && s.tried {
			needs = append(needs, need)
		}
	}
	if len(needs) == 0 {
		return Need{}, false
	}
	return needs[n%len(needs)], true
}

// Past returns the need for what precedes the log, if the log is ready to take that. It
// must be of use as it is, and closed to the first release, which would drop the copy.
func (m *Mender) Past() (need Need, ok bool) {
	first := m.segments.First()
	need = Need{wire.Stretch{To: first.Head.Final.Index, Size: 1, Founding: true}, first, needPast}
	if m.segments.first != 0 {
		m.retention.trim() // a read may have been in the way
	}
	return need, m.segments.first == 0 && m.segments.First() == first && !first.headless && m.segments.Last().Head.Pledged != 0 && m.health.Restorable()
}

// stands reports whether a need is still one.
func (m *Mender) stands(need *Need) bool {
	s := need.segment
	if !need.Mends() {
		return m.segments.first == 0 && m.segments.First() == s
	}
	return m.segments.Get(s.Number) == s && s.Number >= m.segments.First().Number && s.unread() != nil
}

// installation is the work of checking one stretch and saving it as a segment.
type installation struct {
	need    Need
	end     wire.Head // that it must lead up to
	format  format
	segment Segment // its head has the fields that are ours, until the stretch adds the rest
	// The stretch must begin after an event between these two.
	earliest, latest wire.Order

	cp *wire.Checkpoint // nil unless it is saved
}

// Install checks a stretch and saves it, as a job, and then tells done whether it met the
// need. Whenever the power fails, the directory is as it was or has the whole segment.
func (m *Mender) Install(need Need, stretch []byte, done func(ok bool)) {
	if !m.stands(&need) {
		done(true)
		return
	}
	s, last := need.segment, m.segments.Last()
	in := &installation{need: need, end: s.Head, format: format1}
	in.segment = Segment{Number: s.Number, Checkpointed: true, Head: wire.Head{
		Self: last.Head.Self, Pledged: last.Head.Pledged, Fresh: s.Head.Fresh, AwaitsState: s.Head.AwaitsState,
	}}
	in.earliest, in.latest = m.leeway(&need)
	switch need.kind {
	case needPast:
		in.segment.Number, in.segment.leadsOn = s.Number-1, true
	case needSegment:
		next := m.segments.Get(s.Number + 1)
		in.end, in.segment.leadsOn = next.Head, next.linked || s.leadsOn && last.Head.Pledged != 0
	case needCheckpoint:
	}
	if last.Head.Pledged != 0 {
		in.format = format2
	}
	if in.segment.leadsOn {
		in.format |= leadsOn
	}
	s.pins++
	m.jobs.queue(&Job{lane: LaneChore, after: last.bornAt, free: func() { s.pins-- }, run: func() error { return in.run(m.directory, stretch) }, done: func() {
		if in.cp != nil {
			m.installed(in)
		}
		m.retention.trim()
		done(in.cp != nil)
	}})
}

// leeway bounds where the mend of a segment that is adrift may begin, which the donor chooses.
// A snapshot's file would pass for the state at the new beginning, and an application that
// waits at the old one would miss the events between.
func (m *Mender) leeway(need *Need) (earliest, latest wire.Order) {
	switch s := need.segment; {
	case need.kind != needSegment || !s.adrift:
	case s.StateSize != 0 || s.stateErr != nil:
		return max(s.Order, 1), s.Order
	case s == m.health.awaited:
		return 0, s.Order
	}
	return 0, math.MaxUint64
}

func cutSized(b []byte) (part, rest []byte) {
	if len(b) < 4 || uint64(binary.BigEndian.Uint32(b)) > uint64(len(b)-4) {
		return nil, nil
	}
	size := 4 + int(binary.BigEndian.Uint32(b))
	return b[4:size], b[size:]
}

func samePoint(a, b *wire.Point) bool {
	return a.Final == b.Final && a.View == b.View && slices.Equal(a.Members, b.Members) && slices.Equal(a.Frontier, b.Frontier)
}

// fits reports whether a stretch is the one that was asked for, and chains with our log.
func (in *installation) fits(cp *wire.Checkpoint, v *Contents) bool {
	need, from, founding := &in.need, v.Head.Final.Index, cp.Order == 0
	switch {
	case in.contradicts(v), cp.Order < in.earliest || cp.Order > in.latest:
		return false
	case !samePoint(&cp.Point, &v.Head.Point) || !samePoint(&v.End, &in.end.Point) || len(v.Pending) != 0 || founding && from != 0:
		return false
	case need.Size == 0:
		return from == need.Floor && founding == need.Founding
	default:
		return from >= need.Floor && (need.Founding || !founding) && (need.Mends() || from < need.To || founding)
	}
}

// contradicts reports whether the sums show another history under the same stamps.
func (in *installation) contradicts(v *Contents) bool {
	ours := in.end.Past.Proof
	if len(v.Entries) == 0 || ours.Sum == 0 || ours.Index != v.End.Final.Index {
		return false
	}
	theirs := v.Entries[len(v.Entries)-1].Sum()
	return theirs != 0 && theirs != ours.Sum
}

// run uses only what never changes in the log.
func (in *installation) run(d *directory, stretch []byte) (err error) {
	sumAt := len(stretch) - 4
	if sumAt < 0 || binary.BigEndian.Uint32(stretch[sumAt:]) != salt(0).sum(stretch[:sumAt]) {
		return nil
	}
	checkpoint, rest := cutSized(stretch[:sumAt])
	head, records := cutSized(rest)
	cp, v, s := new(wire.Checkpoint), new(Contents), &in.segment
	if cp.Decode(checkpoint) != nil || !v.begin(head) || !v.apply(records) || !in.fits(cp, v) {
		return nil //nolint:nilerr // it is the donor's fault, and in.cp says so
	}
	founding, ours := cp.Order == 0, s.Head
	s.Head, s.Order = v.Head, cp.Order
	s.Head.Cluster, s.Head.Self, s.Head.Pledged, s.Head.Admitted = d.opt.Cluster, ours.Self, ours.Pledged, founding
	s.Head.Fresh, s.Head.AwaitsState = founding || ours.Fresh && in.need.Mends(), ours.AwaitsState
	// The checkpoint goes first: one that precedes every segment is known to be stale.
	if !founding {
		s.checkpointSize, err = d.writeCheckpoint(s.Number, cp.Order, checkpoint)
	}
	if err == nil && in.need.kind != needCheckpoint {
		w := create(d.fs, s.Number.name(logSuffix), d.saltOf(s.Number), in.format)
		w.batch(s.Head.Append(newBatch(nil)))
		w.batch(newBatch(records))
		err = w.publish()
		s.Size = w.offset
	}
	in.cp = cp
	return err
}

func (m *Mender) installed(in *installation) {
	s, made := in.need.segment, &in.segment
	switch in.need.kind {
	case needPast:
		s.linked, s.Head.Fresh = s.Head.Fresh, false
		if m.segments.all = slices.Insert(m.segments.all, 0, made); m.segments.first != 0 {
			m.segments.first++ // the member has begun to join anew
		}
		return
	case needSegment:
		s.Head, s.Size, s.linked, s.harm = made.Head, made.Size, false, harm{stateErr: s.stateErr, leadsOn: made.leadsOn}
	case needCheckpoint:
		s.checkpointErr, s.tried, s.hopeless = nil, false, false
	}
	s.Checkpointed, s.Order, s.checkpointSize = true, made.Order, made.checkpointSize
	if s == m.health.awaited {
		m.health.start = in.cp
	}
}
