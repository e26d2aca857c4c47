package transport

import (
	"bytes"
	"slices"
	"sort"
	"time"
)

// maxDelayed bounds the bytes that are on their way to one endpoint.
const maxDelayed = 64 << 20

// delayLine holds copies of datagrams until they are due. Those that are due at the
// same time keep their order.
type delayLine struct {
	flights []flight // the earliest first
	charged int
	timer   *time.Timer
}

type flight struct {
	Packet
	due time.Time
}

func (p Packet) charge() int { return max(len(p.Data), leastCharge) }

// add has wake called, on a goroutine of its own, whenever takeDue has work.
func (l *delayLine) add(p Packet, delay time.Duration, wake func()) {
	if l.charged+p.charge() > maxDelayed {
		return
	}
	l.charged += p.charge()
	p.Data = bytes.Clone(p.Data)
	due := time.Now().Add(delay)
	i := sort.Search(len(l.flights), func(i int) bool { return l.flights[i].due.After(due) })
	l.flights = slices.Insert(l.flights, i, flight{p, due})
	if l.timer == nil {
		l.timer = time.AfterFunc(delay, wake)
	} else if i == 0 {
		l.timer.Reset(delay)
	}
}

func (l *delayLine) takeDue(each func(Packet)) {
	for now := time.Now(); len(l.flights) != 0; l.flights = l.flights[1:] {
		f := &l.flights[0]
		if f.due.After(now) {
			l.timer.Reset(f.due.Sub(now))
			return
		}
		each(f.Packet)
		l.charged, *f = l.charged-f.charge(), flight{}
	}
}

func (l *delayLine) discard() {
	if l.timer != nil {
		l.timer.Stop()
	}
	*l = delayLine{}
}
