package clag

import (
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// standstillAfter is longer than a member that can catch up stays at one entry.
const standstillAfter = 5 * time.Second

// standstill times how long news keeps coming that our log is too short, while it grows no longer.
type standstill struct {
	at             wire.Index
	since, notedAt wire.Time
}

// note takes such news, and the end of our log.
func (s *standstill) note(now wire.Time, last wire.Index) {
	if !s.current(now, last) {
		s.at, s.since = last, now
	}
	s.notedAt = now
}

func (s *standstill) current(now wire.Time, last wire.Index) bool {
	return s.notedAt != 0 && s.at == last && now-s.notedAt < 2*standstillAfter
}

func (s *standstill) lasts(now wire.Time, last wire.Index) bool {
	return s.current(now, last) && s.notedAt-s.since >= standstillAfter
}
