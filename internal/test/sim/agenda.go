package sim

import "github.com/urgc/urgc/internal/wire"

// item is a function to run, a datagram to arrive, or else a node to wake.
type item struct {
	at        wire.Time
	serial    uint64 // settles ties, so that a seed replays exactly
	do        func()
	node      *Node
	from      *Node
	datagram  []byte
	multicast bool
}

func (a *item) before(b *item) bool { return a.at < b.at || a.at == b.at && a.serial < b.serial }

// agenda is a heap of items. It does without container/heap, whose interface
// would allocate for each one.
type agenda struct {
	items  []item
	serial uint64
}

func (a *agenda) next() wire.Time {
	if len(a.items) == 0 {
		return wire.Never
	}
	return a.items[0].at
}

func (a *agenda) push(it item) {
	a.serial++
	it.serial = a.serial
	i := len(a.items)
	for a.items = append(a.items, it); i > 0 && it.before(&a.items[(i-1)/2]); i = (i - 1) / 2 {
		a.items[i] = a.items[(i-1)/2]
	}
	a.items[i] = it
}

func (a *agenda) pop() item {
	n := len(a.items) - 1
	first, last := a.items[0], a.items[n]
	i := 0
	for child := 1; child < n; i, child = child, 2*child+1 {
		if child+1 < n && a.items[child+1].before(&a.items[child]) {
			child++
		}
		if !a.items[child].before(&last) {
			break
		}
		a.items[i] = a.items[child]
	}
	a.items[i] = last
	a.items = a.items[:n]
	return first
}
