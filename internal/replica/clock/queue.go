package clock

import (
	"cmp"
	"container/heap"

	"github.com/urgc/urgc/internal/wire"
)

type deadline struct {
	at wire.Micros
	id wire.TimerID
}

func (d deadline) compare(other deadline) int {
	return cmp.Or(cmp.Compare(d.at, other.at), cmp.Compare(d.id, other.id))
}

// queue is a heap of deadlines, from which any can be removed.
type queue struct {
	items []deadline
	index map[wire.TimerID]int
}

func (q *queue) add(id wire.TimerID, at wire.Micros) {
	if q.index == nil {
		q.index = map[wire.TimerID]int{}
	}
	heap.Push(q, deadline{at, id})
}

func (q *queue) remove(id wire.TimerID) {
	if i, ok := q.index[id]; ok {
		heap.Remove(q, i)
	}
}

func (q *queue) first() (deadline, bool) {
	if len(q.items) == 0 {
		return deadline{}, false
	}
	return q.items[0], true
}

func (q *queue) Len() int           { return len(q.items) }
func (q *queue) Less(i, j int) bool { return q.items[i].compare(q.items[j]) < 0 }

func (q *queue) Swap(i, j int) {
	q.items[i], q.items[j] = q.items[j], q.items[i]
	q.index[q.items[i].id], q.index[q.items[j].id] = i, j
}

func (q *queue) Push(x any) {
	d, _ := x.(deadline)
	q.index[d.id], q.items = len(q.items), append(q.items, d)
}

func (q *queue) Pop() any {
	last := len(q.items) - 1
	delete(q.index, q.items[last].id)
	q.items = q.items[:last]
	return nil
}
