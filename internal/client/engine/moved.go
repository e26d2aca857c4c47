package engine

import "github.com/urgc/urgc/internal/wire"

// Moved says that the host's network has changed. Members learn a client's address
// only from its datagrams, and what it has learned of their silence is out of date.
func (e *Entity) Moved(now wire.Time) {
	e.lost, e.locatedAt, e.locateGap, e.silences = true, now-minLocate, minLocate, 0
	for _, c := range e.channels {
		c.heardAt = min(c.heardAt, now-maxProbe)
	}
}
