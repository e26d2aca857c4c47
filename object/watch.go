package object

import (
	"time"

	"github.com/urgc/urgc/object/internal/calls"
)

// longRun is how long an operation may run before that is logged, and before Stop gives it up.
const longRun = 10 * time.Second

// runs are the operations under way. They are timed by the node's ticks, so that a short
// one reads no clock. The node's lock guards them.
type runs struct {
	list []*Tx
	now  time.Duration
}

func (r *runs) add(tx *Tx) {
	tx.slot, tx.began, r.list = len(r.list), r.now, append(r.list, tx)
}

func (r *runs) remove(tx *Tx) {
	last := len(r.list) - 1
	r.list[tx.slot], r.list[last].slot = r.list[last], tx.slot
	r.list[last], r.list = nil, r.list[:last]
}

// tick gives, once a second, one of the operations that have just become late, and their number.
func (r *runs) tick() (late *calls.Job, count int) {
	if r.now += calls.TickEvery; r.now%time.Second != 0 {
		return nil, 0
	}
	for _, tx := range r.list {
		if over := r.now - tx.began - longRun; 0 <= over && over < time.Second && tx.job != nil {
			late, count = tx.job, count+1
		}
	}
	return late, count
}
