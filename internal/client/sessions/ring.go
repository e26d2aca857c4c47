package sessions

const minRing = 16

// ring is a queue. A slice that lost its first element for each new one would be
// copied again and again, and leave as much garbage as it holds.
type ring[T any] struct {
	slots        []T // a power of two of them
	first, count int
}

func (r *ring[T]) at(i int) *T { return &r.slots[(r.first+i)&(len(r.slots)-1)] }

func (r *ring[T]) push(v T) {
	if r.count == len(r.slots) {
		r.resize(max(minRing, 2*r.count))
	}
	*r.at(r.count) = v
	r.count++
}

func (r *ring[T]) dropFirst() {
	clear(r.slots[r.first:][:1])
	r.first, r.count = (r.first+1)&(len(r.slots)-1), r.count-1
	if r.count >= minRing && r.count <= len(r.slots)/4 {
		r.resize(len(r.slots) / 2)
	}
}

func (r *ring[T]) resize(size int) {
	slots := make([]T, size)
	n := copy(slots[:r.count], r.slots[r.first:])
	copy(slots[n:r.count], r.slots)
	r.slots, r.first = slots, 0
}
