package clag

import (
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// A span ends once it has both this much time and this many chunks.
	spanTime   = 10 * time.Millisecond
	spanChunks = 32
	spansKept  = 8
	// After this long with no chunk the link was idle. A shorter silence may be our own pause.
	maxIdleLink = 100 * time.Millisecond
)

// meter measures what the link into this member carries, and whose chunks those are.
type meter struct {
	open   span
	lastAt wire.Time
	spans  [spansKept]span // the latest
	ended  int
	fresh  [wire.MaxMembers]int // new chunks by their source's rank, halved with each span
}

type span struct {
	lasted        time.Duration
	bytes, chunks int
}

func (s span) rate() float64 { return float64(s.bytes) / s.lasted.Seconds() }

func (m *meter) arrived(now wire.Time, source wire.Rank, fresh, size int) {
	silence := now - m.lastAt
	if silence > maxIdleLink {
		*m, silence = meter{}, 0
	}
	// What is read in one batch belongs to the time before it.
	if silence > 0 && m.open.lasted >= spanTime && m.open.chunks >= spanChunks {
		m.spans[m.ended%spansKept], m.open = m.open, span{}
		m.ended++
		for r := range m.fresh {
			m.fresh[r] /= 2
		}
	}
	m.lastAt, m.open = now, span{m.open.lasted + silence, m.open.bytes + size, m.open.chunks + 1}
	m.fresh[source] += fresh
}

// carried is the bytes a second that the link has shown lately, or zero if it is too soon to say.
//
// The mean is right when we were the one to pause, and read in bunches. The median is right
// when the senders paused, as loss makes them. It is the higher of the two, since the next
// overflow corrects a limit that is too high, while one that is too low takes long to outgrow.
func (m *meter) carried() float64 {
	n := min(m.ended, spansKept)
	if n < 2 {
		return 0
	}
	var rates [spansKept]float64
	var all span
	for i, s := range m.spans[:n] {
		rates[i], all.lasted, all.bytes = s.rate(), all.lasted+s.lasted, all.bytes+s.bytes
	}
	slices.Sort(rates[:n])
	return max(all.rate(), rates[n/2])
}

// fairShare is the part of the link for each busy source, when the others keep theirs.
func (m *meter) fairShare() float64 {
	most, all, busy, theirs := slices.Max(m.fresh[:]), 0, 0, 0
	if most == 0 {
		return 1
	}
	for _, chunks := range m.fresh {
		if all += chunks; 4*chunks >= most {
			busy, theirs = busy+1, theirs+chunks
		}
	}
	return float64(theirs) / float64(all) / float64(busy)
}
