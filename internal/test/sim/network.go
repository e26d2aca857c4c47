package sim

import (
	"bytes"
	"time"

	"github.com/urgc/urgc/internal/test/check"
)

// Network carries datagrams between hosts, by calling World.Arrive.
type Network interface {
	// Carry takes a datagram, which it may keep but not change. To is nil for
	// the group.
	Carry(w *World, from, to *Node, datagram []byte)
}

// Arrive hands a datagram to a process when d has passed.
func (w *World) Arrive(d time.Duration, from, to *Node, datagram []byte) {
	w.agenda.push(item{at: w.now + d, node: to, from: from, datagram: datagram, multicast: w.multicasting})
}

// LAN is a switch with faults. The chances are for each receiver of each datagram.
type LAN struct {
	Delay, Jitter time.Duration

	Loss, Duplicate, Corrupt float64
	// A datagram is held up, with chance Late, by as much as LateBy.
	Late   float64
	LateBy time.Duration
	// LargeBy is added to the delay of datagrams of more than 600 bytes.
	LargeBy time.Duration
}

// Carry implements Network.
func (l *LAN) Carry(w *World, from, to *Node, datagram []byte) {
	if to != nil {
		l.carry(w, from, to, datagram)
		return
	}
	for _, n := range w.Nodes {
		if n != from && n.Alive() {
			l.carry(w, from, n, datagram)
		}
	}
}

func (l *LAN) carry(w *World, from, to *Node, datagram []byte) {
	if w.Chance(l.Loss) || w.Chance(from.Loss) || w.Chance(to.Loss) {
		return
	}
	if w.Chance(l.Corrupt) {
		datagram = bytes.Clone(datagram)
		if i := w.Rand.IntN(len(datagram)); w.Chance(0.2) {
			datagram = datagram[:i]
		} else {
			datagram[i] ^= 1 << w.Rand.IntN(8)
		}
	}
	for again := true; again; again = w.Chance(l.Duplicate) {
		d := l.Delay + w.UpTo(l.Jitter)
		if w.Chance(l.Late) {
			d += w.UpTo(l.LateBy)
		}
		if len(datagram) > 600 {
			d += l.LargeBy
		}
		w.Arrive(d, from, to, datagram)
	}
}

// Chance is true with probability p.
func (w *World) Chance(p float64) bool { return p > 0 && w.Rand.Float64() < p }

// UpTo draws a time from zero to d.
func (w *World) UpTo(d time.Duration) time.Duration {
	if d <= 0 {
		return 0
	}
	return time.Duration(w.Rand.Int64N(int64(d)))
}

// Partition lets nothing pass between these processes and the rest, not even what
// is on its way. It replaces the partition before it.
func (w *World) Partition(side ...*Node) {
	for _, n := range w.Nodes {
		n.apart = false
	}
	var processes []check.Process
	for _, n := range side {
		// A dead process's ID may have passed to the next on its disk.
		if n.apart = true; n.Disk == nil || n.Alive() {
			processes = append(processes, check.Process(n.ID))
		}
	}
	w.sends.Partition(processes)
	w.Tracef("partition %v", side)
}

// Block lets nothing pass from one process to another.
func (w *World) Block(from, to *Node) {
	to.blocked = append(to.blocked, from)
	w.Tracef("block %v to %v", from, to)
}

// Heal ends the partition and every block.
func (w *World) Heal() {
	for _, n := range w.Nodes {
		n.blocked, n.Deaf, n.Mute, n.SmallOnly = nil, false, false, false
	}
	for _, c := range w.Clients {
		c.blocked, c.Deaf, c.Mute, c.apart = nil, false, false, false
	}
	w.Partition()
}
