package clag

import (
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/net/rtt"
	"github.com/urgc/urgc/internal/wire"
)

const (
	minRetry = time.Millisecond
	maxRetry = 2 * groupview.Heartbeat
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

// recovery gets what is missing from other members, out of band.
type recovery struct {
	rtt rtt.Estimator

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
	switchedAt        wire.Time
	path              congestion
}

func (r *recovery) timeout(floor time.Duration, misses int) time.Duration {
	return min(r.rtt.Timeout(floor)<<min(misses, 8), maxRetry)
}

// retry turns a question to another member: the one that showed that it has the
// answer, the next round the view, or the likeliest.
func (e *Entity) retry(q *question, likeliest wire.MemberID) {
	q.tries++
	q.misses++
	peer := [triesPerMember]wire.MemberID{likeliest, e.gc.Lead()}[q.tries%triesPerMember]
	members := e.gc.View().Members
	for i := 0; i <= len(members) && (peer == 0 || peer == e.cfg.Self.ID || peer == q.peer); i++ {
		q.turn++
		peer = members[(q.turn+int(e.gc.Self()))%len(members)].ID
	}
	if peer != e.cfg.Self.ID {
		q.peer = peer
	}
}

func (e *Entity) recover(now wire.Time) wire.Time {
	if e.exit.retired || e.recovery.hopeless {
		return wire.Never
	}
	next := e.recoverLog(now)
	for _, s := range e.store.roster.streams {
		if s.known > s.held {
			next = min(next, e.recoverStream(now, s))
		}
	}
	return next
}

func (e *Entity) recoverStream(now wire.Time, s *stream) wire.Time {
	r := &s.repair
	switch {
	case r.open && now >= r.retryAt:
		r.retried, r.path.lost = true, true
		e.retry(&r.question, s.member.ID)
		r.open, r.asked, r.outstanding, r.switchedAt = false, 0, 0, now
	case !r.open && (r.peer == 0 || now-r.switchedAt > loyalty):
		r.peer = s.member.ID
	}
	// The answers must fit our own socket buffer.
	most := min(max(e.cfg.ReceiveBuffer/4/e.chunkSize(), 8), wire.MaxSpan)
	fits := most
	most = min(most, r.path.allows())
	last := min(s.known, s.final+e.store.reach())
	for r.asked = max(r.asked, s.held); r.asked < last && r.outstanding <= most/2; {
		want := wire.Want{Source: s.member.ID}
		for r.asked < last && r.outstanding < most && (want.From == 0 || r.asked+1 < want.From+wire.MaxSpan) {
			if r.asked++; s.get(r.asked) == nil {
				if want.From == 0 {
					want.From = r.asked
				}
				want.Mask.Add(int(r.asked - want.From))
				r.outstanding++
				r.lastWanted = r.asked
			}
		}
		if want.From != 0 {
			e.post(r.peer, want.Append(e.frame), nil)
			e.counters.Recoveries++
		}
	}
	r.path.reached = r.path.reached || r.outstanding >= most && most < fits
	r.path.watch(now, s.held, r.lastWanted)
	if r.outstanding == 0 {
		return wire.Never
	}
	if !r.open {
		r.open, r.timed, r.askedAt, r.fence = true, r.tries == 0, now, r.lastWanted
		r.retryAt = now + e.recovery.timeout(minRetry, r.misses/triesPerMember)
	}
	return r.retryAt
}

func (e *Entity) onData(now wire.Time, frame []byte) error {
	var data wire.Data
	if err := data.Decode(frame); err != nil {
		return err
	}
	s := e.store.current(data.Source)
	// A restarted member takes back what a torn write has cost it.
	if s == nil || s == e.sender.own && !e.Resuming() {
		return nil
	}
	before, r := s.held, &s.repair
	if !e.store.add(s, data.Seq, data.Payload) {
		// Two answers prove that we asked again too soon. Silence proves nothing,
		// and under heavy loss would drive the timeout to its ceiling.
		if r.retried && data.Seq <= r.asked {
			r.retried = false
			e.recovery.rtt.Expired()
		}
		return nil
	}
	if !r.open || data.Seq > r.asked {
		return nil
	}
	if r.timed {
		r.timed, r.retried = false, false
		e.recovery.rtt.Sample(now - r.askedAt)
	}
	r.outstanding--
	if r.open = r.outstanding > 0; s.held > before {
		r.tries, r.misses, r.refusals, r.retryAt = 0, 0, 0, now+e.recovery.timeout(minRetry, 0)
		e.recovery.stuckFor = 0
	}
	if s.held >= r.fence {
		r.fence = r.lastWanted
	} else if data.Seq >= r.fence {
		r.open, r.asked, r.outstanding, r.path.lost = false, 0, 0, true
	}
	r.path.watch(now, s.held, 0)
	return nil
}

func (e *Entity) recoverLog(now wire.Time) wire.Time {
	r, q := &e.recovery, &e.recovery.log
	from, missing := e.gc.Missing()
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
		q.peer = e.gc.Lead()
	case from == r.logFrom:
		e.retry(q, e.gc.Lead())
	default:
		q.tries, q.misses, q.refusals = 0, 0, 0
	}
	r.logFrom, r.replying = from, true
	q.retryAt = now + r.timeout(minRetry, q.misses/triesPerMember)
	fetch := wire.Fetch{From: from}
	e.post(q.peer, fetch.Append(e.frame), nil)
	e.counters.Recoveries++
	return q.retryAt
}

func (e *Entity) onLog(frame []byte) error {
	var log wire.Log
	if err := log.Decode(frame); err != nil {
		return err
	}
	for entry := &e.recovery.entry; len(log.Entries) != 0; {
		if err := log.Next(entry); err != nil {
			return err
		}
		e.gc.Learn(entry, entry.Index <= log.Final)
	}
	e.recovery.replying = e.recovery.replying && !log.Last
	return nil
}

// gone takes one member's word that what we need next is overwritten, and reports
// whether to give up: everyone has said so, or one question has been refused for k
// rounds of the view. A third round would add nothing, however large k is.
// Silence counts for nothing, since it may be our own network's.
func (e *Entity) gone(now wire.Time, from wire.MemberID) bool {
	r, view := &e.recovery, e.gc.View()
	if r.goneAt != e.ring.Last() || r.goneSince == 0 {
		r.goneAt, r.goneBy, r.goneSince = e.ring.Last(), 0, now
	}
	r.goneBy |= wire.Only(view.Rank(from)) | wire.Only(e.gc.Self())
	if e.keeper != nil && now-r.goneSince < diskPatience {
		return false
	}
	refusals := 0
	answered := func(q *question) {
		if q.open && q.peer == from && q.retryAt > now {
			q.retryAt, q.misses = now, 0
			q.refusals++
			refusals = max(refusals, q.refusals)
		}
	}
	answered(&r.log)
	for _, s := range e.store.roster.streams {
		answered(&s.repair.question)
	}
	return r.goneBy == view.All() || refusals >= min(e.cfg.K, 2)*triesPerMember*view.Size()
}

// watchRecovery gives up when the group is heard to turn, and still nothing that
// we ask for arrives, as behind a link that drops large datagrams. We would
// otherwise go on answering, and hold the others back for ever.
func (e *Entity) watchRecovery(now wire.Time) {
	r := &e.recovery
	passed := min(now-r.turnedAt, 2*groupview.Heartbeat)
	r.turnedAt = now
	if last := e.ring.Last(); last != r.stuckAt || e.gc.Known() == last || !(*service)(e).Room() {
		r.stuckAt, r.stuckFor = last, 0
	} else if r.stuckFor += passed; r.stuckFor > e.cfg.ExcludeAfter+recoveryPatience && e.isMember() {
		e.becomeZombie(ErrHistoryLost)
	}
}
