package locks

import (
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

const (
	// When the log has had an earlier era, tokens jump by so much for each tick of the embargo,
	// whatever the clocks say. It is less than a tick's microseconds, so they are granted no
	// sooner than their date, which may be all that the era after has to go by.
	tickStep = 200_000
	// maxClock keeps tokens exact in a JSON number, and leaves room for the jumps.
	maxClock = 1<<53 - 1<<48
	// maxEmbargo is a little over a minute. It bounds what one claim can make others wait.
	maxEmbargo wire.Ticks = 270
)

// Era is the life of a group under one identity, as a client sees it. Founding, force and
// restore each begin one, and the log may then lack grants of the one before. A session ends
// with its era, so whatever a holder gets comes from a call that has named the right one.
type Era struct {
	Group wire.GroupID
	Age   wire.Ticks  // it has lasted at least so long
	Clock wire.Micros // the client's date
}

func (e *Era) append(b []byte) []byte {
	return codec.PutNumber(codec.PutNumber(codec.PutWord(b, e.Group), e.Age), e.Clock)
}

func readEra(r *codec.Reader) Era {
	return Era{wire.GroupID(r.Word()), wire.Ticks(r.Number()), wire.Micros(r.Number())}
}

// issuer gives out tokens, and sees to it that no era's holder overlaps with the next's.
type issuer struct {
	group   wire.GroupID
	last    Token      // the latest of any lock, so that a lock needs no state while it is free
	age     wire.Ticks // of the era, up to just over maxEmbargo; the latest tick may have only begun
	longest wire.Ticks // of the embargoes that claims have asked for, up to maxEmbargo
}

// hear takes what a claim says. No group grants a lock each microsecond, so tokens that start
// from the date are past those of a group of which nothing is left.
func (s *issuer) hear(era Era, embargo wire.Ticks) {
	if s.longest = max(s.longest, min(embargo, maxEmbargo)); era.Group != s.group {
		if s.group != 0 {
			s.last += Token(s.longest) * tickStep
		}
		s.group, s.age, s.last = era.Group, 0, max(s.last, Token(min(era.Clock, maxClock)))
	}
	s.grow(era.Age)
}

func (s *issuer) grow(age wire.Ticks) { s.age = max(s.age, min(age, maxEmbargo+1)) }

// embargo is for how many more ticks a holder from before the era may count on its lock.
func (s *issuer) embargo() wire.Ticks {
	if s.longest == 0 || s.age > s.longest {
		return 0
	}
	return s.longest + 1 - s.age
}

func (s *issuer) next() Token {
	s.last++
	return s.last
}

func (s *issuer) append(b []byte) []byte {
	return codec.PutNumber(codec.PutNumber(codec.PutNumber(codec.PutWord(b, s.group), s.last), s.age), s.longest)
}

func readIssuer(r *codec.Reader) issuer {
	return issuer{wire.GroupID(r.Word()), Token(r.Number()), wire.Ticks(r.Number()), wire.Ticks(r.Number())}
}
