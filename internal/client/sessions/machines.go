package sessions

import (
	"slices"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/decisions"
	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/client/locks"
	"github.com/urgc/urgc/internal/wire"
)

// specs lists what is built in. They hear of events in this order.
var specs = []builtin.Spec{
	{First: wire.OpLock, Last: wire.OpLock, New: locks.New},
	{First: wire.OpDecide, Last: wire.OpBroadcast, New: decisions.New},
}

// machines holds the built-in state machines.
type machines struct {
	table    *table
	callers  *callers
	builtins *builtin.Set
	jobs     *jobs.Machine // one of them
}

func (m *machines) restart() {
	queues := builtin.Spec{First: jobs.OpJoin, Last: jobs.OpPublishAll, New: func(log *builtin.Log) builtin.Machine {
		m.jobs = jobs.New(log, TickLength, m.table.silent)
		return m.jobs
	}}
	m.builtins = builtin.NewSet(append(slices.Clip(specs), queues), func(id builtin.CallID) { m.callers.ready(id.Session, id.Seq) })
}

// Builtins is the built-in machines, lent until the next Apply.
func (m *machines) Builtins() *builtin.Set { return m.builtins }

// SharedState is the part of the machines' state that Builtins().Append leaves out.
func (m *machines) SharedState() wire.Parts { return builtin.Section(jobs.OpJoin, m.jobs.Share()) }

// Locks is the group's, lent until the next Apply.
func (m *machines) Locks() *locks.Table { return machine[*locks.Table](m.builtins, wire.OpLock) }

// Decisions is the group's, likewise.
func (m *machines) Decisions() *decisions.Table {
	return machine[*decisions.Table](m.builtins, wire.OpDecide)
}

// Jobs is the work queues, lent until the next Apply.
func (m *machines) Jobs() *jobs.Machine { return m.jobs }

func machine[M builtin.Machine](s *builtin.Set, kind wire.OpKind) M {
	m, _ := s.Machine(kind).(M)
	return m
}
