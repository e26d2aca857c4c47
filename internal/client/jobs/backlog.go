package jobs

import "slices"

// maxBlock is small, since one job in flight keeps its whole block in memory.
const maxBlock = 16 << 10

// backlog is a row of encoded jobs. A byte that is written never changes, so a
// checkpoint can share the blocks, and the collector has next to nothing to follow.
type backlog struct {
	blocks [][]byte // none is empty
	spare  []byte   // the room after the last block, once that is used up
	count  int
}

func (l *backlog) push(j *Job) {
	last, size := len(l.blocks)-1, j.cost()
	if last < 0 || size > cap(l.blocks[last])-len(l.blocks[last]) {
		block := l.spare
		if size > cap(block) {
			block = make([]byte, 0, max(size, maxBlock))
		}
		l.blocks, l.spare, last = append(l.blocks, block), nil, last+1
	}
	l.blocks[last] = j.append(l.blocks[last])
	l.count++
}

func (l *backlog) peek() Job {
	j, _, _ := first(l.blocks[0])
	return j
}

func (l *backlog) pop() (Job, []byte) {
	j, record, rest := first(l.blocks[0])
	if l.blocks[0], l.count = rest, l.count-1; len(rest) != 0 {
		return j, record
	}
	// A queue that keeps up holds one job at a time, and must not make a block for each.
	if l.blocks[0] = nil; l.count != 0 {
		l.blocks = l.blocks[1:]
	} else if l.blocks = l.blocks[:0]; len(record) < maxBlock/2 {
		l.spare = rest
	}
	return j, record
}

func (l *backlog) all(yield func(Job) bool) {
	for _, rest := range l.blocks {
		for len(rest) != 0 {
			var j Job
			if j, _, rest = first(rest); !yield(j) {
				return
			}
		}
	}
}

// remove takes out the first job that fits.
func (l *backlog) remove(fits func(*Job) bool) (j Job, found bool) {
	for i, block := range l.blocks {
		for rest := block; len(rest) != 0; {
			before := block[:len(block)-len(rest)]
			if j, _, rest = first(rest); !fits(&j) {
				continue
			}
			if l.blocks[i], l.count = slices.Concat(before, rest), l.count-1; len(l.blocks[i]) == 0 {
				l.blocks = slices.Delete(l.blocks, i, i+1)
			}
			return j, true
		}
	}
	return Job{}, false
}
