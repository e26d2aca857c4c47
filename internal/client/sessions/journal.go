package sessions

import (
	"slices"
	"sort"

	"github.com/urgc/urgc/internal/wire"
)

const (
	maxBlock = 256 << 10
	// A record above maxShared has a block of its own.
	maxShared    = maxBlock / 16
	itemOverhead = 160 // a place and a run, in rings that may be half empty
	// maxNames bounds the subjects whose strings are shared.
	maxNames = 4096
)

// journal holds the latest messages that have a subject. Subscribers only read
// it, so none can hold anything back: one that is too slow finds a gap.
//
// It may have a million, so what it keeps for each has no pointer for the collector to follow.
type journal struct {
	limit int
	bytes int
	lost  wire.Order // messages up to here may be missing
	grown bool

	places   ring[place] // by rising order
	runs     ring[run]
	firstRun uint32
	block    []byte // that is being filled
	names    map[string]string
}

// place says where a message's record is.
type place struct {
	order           wire.Order
	run, start, end uint32
}

// run is what messages that follow each other have in common.
type run struct {
	block     []byte
	subject   string
	consumers []wire.ConsumerID
}

type item struct {
	order     wire.Order
	subject   string
	record    []byte // a NoteMessage; it never changes
	consumers []wire.ConsumerID
}

func (it *item) size() int {
	return len(it.record) + len(it.subject) + 8*len(it.consumers) + itemOverhead
}

func (j *journal) count() int { return j.places.count }

func (j *journal) at(i int) item {
	p := j.places.at(i)
	r := j.runs.at(int(p.run - j.firstRun))
	return item{p.order, r.subject, r.block[p.start:p.end:p.end], r.consumers}
}

// after is the index of the first item that follows an order number.
func (j *journal) after(order wire.Order) int {
	return sort.Search(j.count(), func(i int) bool { return j.places.at(i).order > order })
}

// add is push, which then drops the oldest items that exceed the limit.
func (j *journal) add(it item, data []byte) {
	for j.push(it, data); j.bytes > j.limit && j.count() > 1; {
		oldest := j.at(0)
		j.lost, j.bytes = oldest.order, j.bytes-oldest.size()
		if j.places.dropFirst(); j.places.at(0).run != j.firstRun {
			j.runs.dropFirst()
			j.firstRun++
		}
	}
}

// push copies an item, whose record goes on with data.
func (j *journal) push(it item, data []byte) {
	block, start := j.keep(it.record, data)
	if start == 0 || !j.continues(block, &it) {
		j.runs.push(run{block, it.subject, it.consumers})
	}
	j.places.push(place{it.order, j.firstRun + uint32(j.runs.count-1), uint32(start), uint32(len(block))})
	j.bytes, j.grown = j.bytes+it.size()+len(data), true
}

func (j *journal) continues(block []byte, it *item) bool {
	last := j.runs.at(j.runs.count - 1)
	return &last.block[0] == &block[0] && last.subject == it.subject && slices.Equal(last.consumers, it.consumers)
}

// keep returns a block that ends with head+data, and where they start.
func (j *journal) keep(head, data []byte) (block []byte, start int) {
	size := len(head) + len(data)
	if size > maxShared {
		return slices.Concat(head, data), 0
	}
	if size > cap(j.block)-len(j.block) {
		j.block = make([]byte, 0, min(2*cap(j.block)+size, maxBlock))
	}
	j.block = append(append(j.block, head...), data...)
	return j.block, len(j.block) - size
}

func (j *journal) intern(name []byte) string {
	text, ok := j.names[string(name)]
	if !ok {
		if j.names == nil || len(j.names) == maxNames {
			j.names = map[string]string{}
		}
		text = string(name)
		j.names[text] = text
	}
	return text
}
