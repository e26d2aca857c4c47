package jobs

import (
	"iter"
	"slices"
)

// Run carries out a command, and counts the jobs that it has met.
func (m *Machine) Run(c *Command) (jobs int, found bool) {
	q := m.find(c.Queue)
	if q == nil {
		return 0, false
	}
	if c.Verb == Delete {
		m.delete(q)
		return q.jobs, true
	}
	met := func(j Job) {
		if jobs++; c.Verb == Drop {
			m.count(q, &j, -1)
		} else {
			j.Tries, j.Setback = 0, 0
			q.fresh.push(&j)
		}
	}
	if c.Order == 0 {
		for j := range q.aside.all {
			met(j)
		}
		q.aside = backlog{}
	} else if j, ok := q.aside.remove(func(j *Job) bool { return j.Order == c.Order }); ok {
		met(j)
	}
	m.deal(q)
	return jobs, true
}

func (m *Machine) delete(q *queue) {
	if len(m.waits.byOrder) != 0 {
		for j := range q.all {
			m.waits.settle(&j, q, Deleted)
		}
	}
	m.dismiss(q, func(*Worker) bool { return true }, func(*Job) {})
	m.setQueues(slices.DeleteFunc(m.queues, func(other *queue) bool { return other == q }))
	m.bytes -= q.bytes
}

// Status describes a queue.
type Status struct {
	Name, Pattern string
	Settings
	Totals
	Workers               int
	Waiting, Dealt, Aside int
	Bytes                 int
	Full                  bool // it has refused a message, and has had no room since
}

// Status describes the queues, the oldest first.
func (m *Machine) Status() (list []Status) {
	for _, q := range m.queues {
		waiting := q.returned.count + q.delayed.count + q.fresh.count
		list = append(list, Status{
			q.name, q.pattern, q.Settings, q.totals, len(q.workers), waiting, q.jobs - waiting - q.aside.count, q.aside.count, q.bytes, q.full,
		})
	}
	return list
}

// Aside returns the jobs that a queue has set aside, as they are now. They may be read
// while the machine goes on.
func (m *Machine) Aside(name string) (jobs iter.Seq[Job], found bool) {
	q := m.find(name)
	if q == nil {
		return nil, false
	}
	return (&backlog{blocks: slices.Clone(q.aside.blocks)}).all, true
}
