package sessions

import (
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

const (
	maxBlock     = 256 << 10
	itemOverhead = 160 // an item in a slice that may be half empty
	// maxNames bounds the subjects whose strings are shared.
	maxNames = 4096
)

// journal holds the latest messages that have a subject. Subscribers only read
// it, so none can hold anything back: one that is too slow finds a gap.
type journal struct {
	limit int
	items []item
	bytes int
	lost  wire.Order // messages up to here may be missing
	grown bool
	block []byte
	names map[string]string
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

func (j *journal) add(it item) {
	j.items, j.bytes, j.grown = append(j.items, it), j.bytes+it.size(), true
	for j.bytes > j.limit && len(j.items) > 1 {
		j.lost, j.bytes = j.items[0].order, j.bytes-j.items[0].size()
		j.items[0], j.items = item{}, j.items[1:]
	}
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

func (j *journal) keep(head, data []byte) []byte {
	size := len(head) + len(data)
	if size > maxBlock/16 {
		return slices.Concat(head, data)
	}
	if size > cap(j.block)-len(j.block) {
		j.block = make([]byte, 0, min(2*cap(j.block)+size, maxBlock))
	}
	j.block = append(append(j.block, head...), data...)
	return slices.Clip(j.block[len(j.block)-size:])
}
