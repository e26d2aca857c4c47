package link

import (
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// A search finds the largest datagram that one path carries, by probing as in
// RFC 8899. It goes in rounds. Each begins with a tiny probe, and counts only if it
// is answered, so a dead peer or an outage says nothing about sizes. One arrival
// proves a size, while it takes many rounds to doubt one, so loss lowers nothing.
//
// Unlike the RFC's, a new path starts at the ceiling. That is nearly always right, and
// is the only safe guess about a peer that answers no probe. A wrong guess loses
// nothing, since what was cut too large is repeated in parts.

const (
	// checkEvery is the least time between searches, while large datagrams flow.
	checkEvery = 250 * time.Millisecond
	// A path below its ceiling is tried again after a rest, which doubles while
	// nothing changes.
	minRest = time.Second
	maxRest = 30 * time.Second

	// A round lasts at least a gap, in which larger probes may trail the tiny one.
	minGap = 10 * time.Millisecond
	maxGap = 4 * minGap
	// minWait and checkEvery bound the wait for a round's answer.
	minWait = 25 * time.Millisecond

	// The size in use is tried alone for plainRounds, and is given up after maxMisses.
	plainRounds = 2
	maxMisses   = 8
	// A round in which other datagrams of that size arrive weighs so much less, since a
	// full queue is then the likely cause. They are no proof: a virtual link passes a
	// run of datagrams whole, and drops each that comes alone.
	missWeight = 8
	// maxStalls rounds in which not one byte more arrives end a search, as do
	// maxSilences with no answer.
	maxStalls   = 3
	maxSilences = 5
	// A round cuts the range in doubt into so many pieces. Six rounds then find
	// the exact size, which are those between plainRounds and maxMisses.
	pieces = 5

	// tiny stands for a probe with no padding.
	tiny = 0
)

// round numbers the probes of one link that leave together, from 1.
type round uint64

// search is the state of one path. MinDatagram <= size <= ceiling.
type search struct {
	size, ceiling int
	known         bool // it has answered
	blocked       bool // and not even MinDatagram arrives

	wanted           bool // there is reason to search
	checkAt, raiseAt wire.Time
	rest, gap, trip  time.Duration
	silences         int

	running bool
	attempt
}

// attempt is the latest search. Low has arrived, and high is the least that seems
// not to. low < high <= goal+1.
type attempt struct {
	from, goal, low, high int
	misses, stalls        int // a plain miss counts missWeight
	fell                  bool

	first, open               round // the latter is the oldest that waits for its answer
	openAt, sentAt            wire.Time
	nextAt                    wire.Time
	answered, gained, vouched bool // in this round
	sizes                     [pieces + 2]int
	count                     int
}

func newSearch(ceiling int) search {
	return search{size: ceiling, ceiling: ceiling, rest: minRest / 2, gap: minGap}
}

// limit sets the ceiling. A path that is known takes a higher one only on proof.
func (s *search) limit(ceiling int) {
	if ceiling == s.ceiling {
		return
	}
	if ceiling > s.ceiling {
		s.raiseAt = 0
	}
	if s.ceiling = ceiling; !s.known || s.size > ceiling {
		s.size, s.running, s.wanted = ceiling, false, s.wanted || s.running
	}
	s.goal = min(s.goal, ceiling)
	s.low, s.high = min(s.low, s.goal), min(s.high, s.goal+1)
}

// curious reports whether a search may teach something, even with no traffic.
func (s *search) curious(now wire.Time) bool {
	return !s.running && (!s.known || s.blocked || s.size < s.ceiling) && now >= s.raiseAt
}

// dueAt is when to call step.
func (s *search) dueAt() wire.Time {
	switch {
	case s.running:
		return s.nextAt
	case s.wanted:
		return s.checkAt
	default:
		return wire.Never
	}
}

// step returns the sizes to probe now as round r, in rising order. They are only lent.
func (s *search) step(now wire.Time, r round) []int {
	switch {
	case now < s.dueAt():
		return nil
	case !s.running:
		s.begin(now, r)
	case s.endRound():
		s.end(now)
		return nil
	}
	if s.answered || s.open == 0 {
		s.open, s.openAt = r, now
	}
	s.answered, s.gained, s.vouched, s.sentAt = false, false, false, now
	s.nextAt = now + min((minWait+2*s.trip)<<s.silences, checkEvery)
	return s.plan()
}

func (s *search) begin(now wire.Time, r round) {
	goal := s.size
	if now >= s.raiseAt {
		goal = s.ceiling
	}
	s.running, s.wanted = true, false
	s.attempt = attempt{from: s.size, goal: goal, low: MinDatagram - 1, high: goal + 1, first: r}
}

func (s *search) doubtsSize() bool { return s.low < s.size && !s.blocked }

func (s *search) plan() []int {
	sizes := append(s.sizes[:0], tiny)
	top := s.goal
	if s.doubtsSize() {
		top = s.size
	}
	if !s.doubtsSize() || s.misses >= plainRounds*missWeight {
		// One byte more ends the search if it is lost again and again, and undoes a
		// bound that loss has set if it arrives.
		sizes = append(sizes, s.low+1)
		if s.doubtsSize() || s.size != s.from {
			for i, span := 1, min(s.high, top)-s.low; i < pieces; i++ {
				sizes = append(sizes, s.low+max(1, span*i/pieces))
			}
		}
	}
	sizes = slices.Compact(append(sizes, top))
	s.count = len(sizes)
	return sizes
}

// endRound draws what follows from the probes that were lost, and reports whether
// the search is over.
func (s *search) endRound() bool {
	if !s.answered {
		s.silences = min(s.silences+1, maxSilences)
		return s.silences == maxSilences
	}
	sizes := s.sizes[:s.count]
	if i, _ := slices.BinarySearch(sizes, s.low+1); i < len(sizes) {
		s.high = min(s.high, sizes[i])
	}
	if s.gained {
		s.stalls = 0
	} else if slices.Contains(sizes, s.low+1) {
		s.stalls++
	}
	if s.doubtsSize() {
		if s.misses++; !s.vouched {
			s.misses += missWeight - 1
		}
		if s.misses < maxMisses*missWeight {
			return false
		}
		s.size, s.blocked, s.fell = max(s.low, MinDatagram), s.low < MinDatagram, true
	}
	return s.stalls >= maxStalls || s.low >= s.goal
}

func (s *search) end(now wire.Time) {
	s.running, s.checkAt = false, now+checkEvery
	switch {
	case s.size != s.from || s.fell:
		s.rest = minRest
	case now < s.raiseAt || s.known && s.goal < s.ceiling:
		return // it was only a check
	default:
		s.rest = min(2*s.rest, maxRest)
	}
	s.raiseAt = now + s.rest
}

// answer takes word that a probe of round r and this size has arrived, amid traffic of
// datagrams up to that size.
func (s *search) answer(now wire.Time, r round, size, traffic int) {
	if s.first == 0 || r < s.first {
		return
	}
	s.known, s.silences, s.vouched = true, 0, s.vouched || traffic >= s.size
	if size = min(size, s.ceiling); size > s.low {
		s.gain(size)
	}
	if r == s.open && !s.answered {
		s.trip = min(now-s.openAt, checkEvery)
	}
	switch {
	case !s.running:
	case s.low >= s.goal:
		s.answered = true
		s.end(now)
	case r >= s.open && !s.answered:
		s.answered, s.nextAt = true, max(s.sentAt+s.gap, now+s.gap/2)
	}
}

func (s *search) gain(size int) {
	if s.fell && size >= s.from {
		// The network was only holding large datagrams back.
		s.fell, s.gap = false, min(2*s.gap, maxGap)
	}
	s.low, s.size, s.goal, s.blocked, s.gained = size, max(s.size, size), max(s.goal, size), false, true
	if s.high <= size {
		s.high = s.goal + 1
	}
}
