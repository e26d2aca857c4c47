package calls

import (
	"maps"
	"slices"

	"github.com/urgc/urgc/object/internal/precede"
	"github.com/urgc/urgc/object/internal/schedule"
	"github.com/urgc/urgc/object/internal/store"
)

// replica is this member's copy of an object. Every member has the rows, so any can
// give a snapshot, and they outlive the hosts. Only hosts have a queue.
type replica struct {
	schema  *Schema
	rows    store.Rows
	queue   *schedule.Queue[*Job]
	history *precede.History
	audit   audit
	// kin are the waiting jobs that may start before they are free, since what blocks
	// them may be their own transaction.
	kin []*Job
}

// runner starts jobs in their turn, and commits what they wrote in the queue's order.
type runner struct {
	host     Host
	replicas map[string]*replica
	direct   map[ticket]*Job // that have not been settled
	due      []*Job
	// Jobs that every member runs are many and short, and nothing refers to one that has
	// left its queue, so they are used again.
	gone, spare []*Job

	// Of the jobs that every member runs:
	backlog, backlogBytes, running int
}

func newRunner(host Host) *runner {
	return &runner{host: host, replicas: map[string]*replica{}, direct: map[ticket]*Job{}}
}

// begin follows the catalog into a new era.
func (r *runner) begin(c *catalog) {
	for _, name := range slices.Sorted(maps.Keys(c.objects)) {
		schema, rep := c.objects[name].schema, r.replicas[name]
		if rep == nil {
			rep = &replica{rows: store.Rows{}}
			r.replicas[name] = rep
		}
		if rep.history = nil; rep.schema != schema {
			r.requeue(rep, schema)
		}
	}
}

// requeue keeps the jobs in their order under a new schema.
func (r *runner) requeue(rep *replica, schema *Schema) {
	old := rep.queue
	rep.schema, rep.queue, rep.audit = schema, schedule.New[*Job](schema.table()), audit{}
	if old == nil {
		return
	}
	for _, e := range slices.Collect(old.All) {
		e.Mode, _ = schema.mode(e.Value.Op)
		rep.queue.Add(e)
		r.due = append(r.due, e.Value)
	}
}

func (rep *replica) past() *precede.History {
	if rep.history == nil {
		rep.history = precede.NewHistory(rep.schema.table())
	}
	return rep.history
}

// add queues a job. One that is restored has its place already.
func (r *runner) add(j *Job, restored bool) {
	rep := r.replicas[j.Object]
	j.replica, j.queued = rep, true
	j.entry.Value, j.entry.Keys = j, j.Keys
	j.entry.Mode, _ = rep.schema.mode(j.Op)
	hasKin := j.tx != nil && !restored && slices.ContainsFunc(j.tx.jobs, func(other *Job) bool { return other.replica == rep })
	if hasKin {
		rep.queue.AddAhead(&j.entry, func(other *Job) bool { return other.tx == j.tx })
		r.due = append(r.due, j.tx.jobs...)
	} else {
		rep.queue.Add(&j.entry)
	}
	if hasKin && j.here {
		rep.kin = append(rep.kin, j)
	}
	switch {
	case j.tx != nil:
		j.tx.jobs = append(j.tx.jobs, j)
	case j.class == classDirect:
		r.direct[j.caller.ticket] = j
	case j.class == classReplicated:
		r.backlog, r.backlogBytes = r.backlog+1, r.backlogBytes+j.size()
	}
	r.due = append(r.due, j)
}

// end says that a job's fate is settled. It leaves the queue once it has stopped, and
// its commit, if it has one, is applied.
func (r *runner) end(j *Job) {
	if j.over = true; j.state == running {
		j.cancel()
	}
	r.due = append(r.due, j)
}

// endDirect ends the direct jobs with their era.
func (r *runner) endDirect() {
	for _, name := range slices.Sorted(maps.Keys(r.replicas)) {
		for e := range r.replicas[name].queue.All {
			if j := e.Value; j.class == classDirect && !j.over {
				r.end(j)
			}
		}
	}
	clear(r.direct)
}

// abandon cancels every job, for a member that is about to replace its state.
func (r *runner) abandon() {
	for _, name := range slices.Sorted(maps.Keys(r.replicas)) {
		for e := range r.replicas[name].queue.All {
			if e.Value.queued = false; !e.Value.over {
				r.end(e.Value)
			}
		}
	}
}

// advance does all that has become possible.
func (r *runner) advance() {
	for i := 0; i < len(r.due); i++ { //nolint:intrange // the list grows meanwhile
		switch j := r.due[i]; {
		case !j.queued || j.state == running:
		case j.over:
			if len(j.commit) == 0 || j.entry.Free() {
				j.replica.rows.Apply(j.commit)
				r.remove(j)
			}
		case j.state == finished:
		case j.here && (j.entry.Free() || j.onlyKinAhead()):
			if j.class == classReplicated {
				r.running++
			}
			j.start()
			if r.host.Run(j); j.broken != nil {
				j.stop()
			}
		case j.class == classReplicated && j.entry.Free():
			r.remove(j) // a read for another member
		}
	}
	clear(r.due)
	r.due = r.due[:0]
	for _, j := range r.gone {
		if len(r.spare) < maxSpare && len(j.draft.Writes) <= maxSpareWrites {
			clear(j.draft.Writes)
			*j = Job{uses: j.uses[:0], draft: store.Draft{Writes: j.draft.Writes[:0]}}
			r.spare = append(r.spare, j)
		}
	}
	clear(r.gone)
	r.gone = r.gone[:0]
}

const maxSpare, maxSpareWrites = 4096, 8

func (r *runner) blank() (j *Job) {
	last := len(r.spare) - 1
	if last < 0 {
		return &Job{}
	}
	j, r.spare[last], r.spare = r.spare[last], nil, r.spare[:last]
	return j
}

func (r *runner) remove(j *Job) {
	rep := j.replica
	if j.class == classReplicated {
		r.backlog, r.backlogBytes = r.backlog-1, r.backlogBytes-j.size()
		r.gone = append(r.gone, j)
	}
	if j.trace == nil && j.id.Stream == precede.Log {
		rep.past().Passed(j.entry.Mode, j.Keys, j.requestType(), j.id)
	}
	j.queued, r.due = false, rep.queue.Remove(&j.entry, r.due)
	r.wakeKin(rep)
}

func (r *runner) wakeKin(rep *replica) {
	rep.kin = slices.DeleteFunc(rep.kin, func(j *Job) bool { return j.over || j.state != waiting })
	r.due = append(r.due, rep.kin...)
}

func (r *runner) overloaded() bool { return r.backlog > maxBacklog || r.backlogBytes > maxBacklogBytes }
