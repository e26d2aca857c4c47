package clag

import (
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// fetchDelay lets a decision arrive that a request has overtaken.
	fetchDelay = 500 * time.Microsecond
	// loyalty is how long a stream is recovered from a member that stood in
	// for its source.
	loyalty = time.Second
	// recoveryPatience is added to ExcludeAfter for a member that answers but
	// cannot recover.
	recoveryPatience = 2 * time.Second
	// triesPerMember is how many tries it takes a question to move one member
	// round the view; the tries between go to the likeliest holders.
	triesPerMember = 3
)

// recovery takes in chunks, and asks other members for the chunks and entries that
// are missing. Their retransmitters answer.
type recovery struct {
	cfg        *Config
	patience   time.Duration // with those who say that it is gone
	port       *port
	timer      *retryTimer
	standing   *standing
	resumption *resumption
	chunks     *chunkLog

	recoveryState
	gauge     gauge
	questions uint64
}

// recoveryState is what holds only for one group, and one place in its log.
type recoveryState struct {
	log      question
	logFrom  wire.Index
	replying bool // the answer to the last Fetch has not ended
	entry    wire.Entry

	// Members have said that the entry after goneAt is overwritten.
	goneAt    wire.Index
	goneBy    wire.Set
	goneSince wire.Time
	// hopeless says that we have given up, and are out of the view.
	hopeless bool

	// The group has turned for stuckFor, while we got no nearer to the entry
	// after stuckAt.
	stuckAt  wire.Index
	stuckFor time.Duration
	turnedAt wire.Time
}

// question is something asked and not yet answered.
type question struct {
	open    bool
	peer    wire.MemberID
	askedAt wire.Time
	retryAt wire.Time
	turn    int // goes round the view

	tries    int // that have failed
	misses   int // of those, the latest with no answer at all
	refusals int // of those, the ones that were told that it is overwritten
}

// repair is the recovery of one stream.
type repair struct {
	question
	asked       wire.Seq // every hole up to here is asked for
	outstanding int
	// Answers come in the order asked. So once one at or past the fence is here,
	// a hole before it was lost again, and there is no need to wait and see.
	fence, lastWanted wire.Seq
	timed             bool
	retried           bool
	gaveUpOn          wire.Time // when the question was asked that has been put again
	switchedAt        wire.Time
	path              congestion
	reorder           reorderWindow
}

func (r *recovery) reset() { r.recoveryState, *r.timer = recoveryState{}, retryTimer{} }

// retry turns a question to another member: the one that showed that it has the
// answer, the next round the view, or the likeliest.
func (r *recovery) retry(q *question, likeliest wire.MemberID) {
	gc, self := r.standing.gc, r.cfg.Self.ID
	q.tries++
	q.misses++
	peer := [triesPerMember]wire.MemberID{likeliest, gc.Lead()}[q.tries%triesPerMember]
	members := gc.View().Members
	for i := 0; i <= len(members) && (peer == 0 || peer == self || peer == q.peer); i++ {
		q.turn++
		peer = members[(q.turn+int(gc.Self()))%len(members)].ID
	}
	if peer != self {
		q.peer = peer
	}
}

func (r *recovery) step(now wire.Time) wire.Time {
	if r.standing.retired || r.hopeless {
		return wire.Never
	}
	next := r.recoverLog(now)
	for _, s := range r.chunks.roster.streams {
		if s.known > s.held {
			next = min(next, r.recoverStream(now, s))
		}
	}
	return next
}

func (r *recovery) recoverStream(now wire.Time, s *stream) wire.Time {
	q := &s.repair
	q.path.crowded = r.gauge.full(now)
	switch {
	case q.open && now >= q.retryAt:
		q.retried, q.gaveUpOn, q.path.lost = true, q.askedAt, true
		r.retry(&q.question, s.member.ID)
		q.open, q.asked, q.outstanding, q.switchedAt = false, 0, 0, now
	case !q.open && (q.peer == 0 || now-q.switchedAt > loyalty):
		q.peer = s.member.ID
	}
	// The answers must fit our own socket buffer.
	most := min(max(r.cfg.ReceiveBuffer/4/max(r.cfg.chunkSize(), r.chunks.widest), 8), wire.MaxSpan)
	fits := most
	most = min(most, q.path.allows())
	last, due := q.reorder.overdue(now, s.held, s.known, len(r.chunks.held))
	last = min(last, s.final+r.chunks.reach())
	for q.asked = max(q.asked, s.held); q.asked < last && q.outstanding <= most/2; {
		want := wire.Want{Source: s.member.ID}
		for q.asked < last && q.outstanding < most && (want.From == 0 || q.asked+1 < want.From+wire.MaxSpan) {
			if q.asked++; s.get(q.asked) == nil {
				if want.From == 0 {
					want.From = q.asked
				}
				want.Mask.Add(int(q.asked - want.From))
				q.outstanding++
				q.lastWanted = q.asked
			}
		}
		if want.From != 0 {
			r.port.post(q.peer, want.Append(r.port.frame), nil)
			r.questions++
		}
	}
	q.path.reached = q.path.reached || q.outstanding >= most && most < fits
	q.path.watch(now, s.held, q.lastWanted)
	if q.outstanding == 0 {
		return due
	}
	if !q.open {
		q.open, q.timed, q.askedAt, q.fence = true, q.tries == 0, now, q.lastWanted
		q.retryAt = now + r.timer.timeout(minRetry, q.misses/triesPerMember)
	}
	return min(q.retryAt, due)
}

func (r *recovery) onData(now wire.Time, frame []byte) error {
	var data wire.Data
	if err := data.Decode(frame); err != nil {
		return err
	}
	s := r.chunks.current(data.Source)
	// A restarted member takes back what a torn write has cost it. In a sealed log that
	// is only what an entry names, since anything else may be a twin's.
	if s == nil || s == r.chunks.own && (!r.resumption.resuming || data.Seq > s.known && r.standing.gc.Sum() != 0) {
		return nil
	}
	before, q, ahead := s.held, &s.repair, s.see(data.Seq)
	if len(data.Payload) == 0 {
		s.trust.sourceRestarted(now)
	}
	r.gauge.arrived(now, s.rank, data.Seq, ahead, len(data.Payload))
	if !r.chunks.add(s, data.Seq, data.Payload) {
		// Two answers prove that we asked again too soon. Silence proves nothing,
		// and under heavy loss would drive the timeout to its ceiling.
		if q.retried && data.Seq <= q.asked {
			q.retried = false
			r.timer.tooShort(now, q.gaveUpOn)
		} else if data.Seq <= q.lastWanted && data.Seq+wire.MaxSpan > q.lastWanted {
			q.reorder.needless(now)
			r.gauge.found(s.rank, data.Seq)
		}
		return nil
	}
	if ahead == 0 && data.Seq > q.lastWanted {
		q.reorder.late(now)
		r.gauge.found(s.rank, data.Seq)
	}
	if !q.open || data.Seq > q.asked {
		return nil
	}
	if q.timed {
		q.timed, q.retried = false, false
		r.timer.answered(now - q.askedAt)
	}
	q.outstanding--
	if q.open = q.outstanding > 0; s.held > before {
		q.tries, q.misses, q.refusals, q.retryAt = 0, 0, 0, now+r.timer.timeout(minRetry, 0)
		r.stuckFor = 0
	}
	if s.held >= q.fence {
		q.fence = q.lastWanted
	} else if data.Seq >= q.fence {
		q.open, q.asked, q.outstanding, q.path.lost = false, 0, 0, true
	}
	q.path.watch(now, s.held, 0)
	return nil
}

func (r *recovery) recoverLog(now wire.Time) wire.Time {
	q, gc := &r.log, r.standing.gc
	from, missing := gc.Missing()
	switch {
	case !missing:
		*q = question{}
		return wire.Never
	case !q.open:
		*q = question{open: true, retryAt: now + fetchDelay}
		return q.retryAt
	case now < q.retryAt && (r.replying || from == r.logFrom || q.peer == 0):
		return q.retryAt
	case q.peer == 0:
		q.peer = gc.Lead()
	case from == r.logFrom:
		r.retry(q, gc.Lead())
	default:
		q.tries, q.misses, q.refusals = 0, 0, 0
	}
	r.logFrom, r.replying = from, true
	q.retryAt = now + r.timer.timeout(minRetry, q.misses/triesPerMember)
	fetch := wire.Fetch{From: from, Has: r.cfg.Features}
	r.port.post(q.peer, fetch.Append(r.port.frame), nil)
	r.questions++
	return q.retryAt
}

func (r *recovery) onLog(frame []byte) error {
	var log wire.Log
	if err := log.Decode(frame); err != nil {
		return err
	}
	for entry := &r.entry; len(log.Entries) != 0; {
		if err := log.Next(entry); err != nil {
			return err
		}
		r.standing.gc.Learn(entry, entry.Index <= log.Final)
	}
	r.replying = r.replying && !log.Last
	return nil
}

// gone takes one member's word that what we need next is overwritten, and reports
// whether to give up: everyone has said so, or one question has been refused for k
// rounds of the view. A third round would add nothing, however large k is.
// Silence counts for nothing, since it may be our own network's.
func (r *recovery) gone(now wire.Time, from wire.MemberID) bool {
	view, last := r.standing.gc.View(), r.chunks.ring.Last()
	if r.goneAt != last || r.goneSince == 0 {
		r.goneAt, r.goneBy, r.goneSince = last, 0, now
	}
	r.goneBy |= wire.Only(view.Rank(from)) | wire.Only(r.standing.gc.Self())
	if now-r.goneSince < r.patience {
		return false
	}
	refusals, enough := 0, min(r.cfg.K, 2)*triesPerMember*view.Size()
	answered := func(q *question) {
		if q.open && q.peer == from && q.retryAt > now {
			// One that must finish reading before it gives up asks on at the timer's pace.
			if q.refusals++; q.refusals <= enough {
				q.retryAt, q.misses = now, 0
			}
			refusals = max(refusals, q.refusals)
		}
	}
	answered(&r.log)
	for _, s := range r.chunks.roster.streams {
		answered(&s.repair.question)
	}
	return r.goneBy == view.All() || refusals >= enough
}

// turned notes another member's decision, and reports whether to give up: the group
// is heard to turn, and still nothing that we ask for arrives, as behind a link that
// drops even the least size that probing can fall back to. We would otherwise go on answering, and hold the others
// back for ever. Room says that it is not our own reader that holds us up.
func (r *recovery) turned(now wire.Time, room bool) (stuck bool) {
	passed := min(now-r.turnedAt, 2*groupview.Heartbeat)
	r.turnedAt = now
	if last := r.chunks.ring.Last(); last != r.stuckAt || r.standing.gc.Known() == last || !room {
		r.stuckAt, r.stuckFor = last, 0
		return false
	}
	r.stuckFor += passed
	return r.stuckFor > r.cfg.ExcludeAfter+recoveryPatience
}
