package sessions

import (
	"slices"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/decisions"
	"github.com/urgc/urgc/internal/client/locks"
	"github.com/urgc/urgc/internal/wire"
)

// machines lists what is built in. They hear of events in this order.
var machines = []builtin.Spec{
	{First: wire.OpLock, Last: wire.OpLock, New: locks.New},
	{First: wire.OpDecide, Last: wire.OpBroadcast, New: decisions.New},
}

func (a *Agent) newBuiltins() *builtin.Set {
	return builtin.NewSet(append(slices.Clip(machines), a.jobsSpec()), func(id builtin.CallID) { a.ready(id.Session, id.Seq) })
}

// Builtins is the built-in machines, lent until the next Apply.
func (a *Agent) Builtins() *builtin.Set { return a.builtins }

// Machine returns the built-in machine that takes a kind of operation.
func (a *Agent) Machine(kind wire.OpKind) builtin.Machine { return a.builtins.Machine(kind) }

// Locks is the group's, lent until the next Apply.
func (a *Agent) Locks() *locks.Table { return machine[*locks.Table](a.builtins, wire.OpLock) }

// Decisions is the group's, likewise.
func (a *Agent) Decisions() *decisions.Table {
	return machine[*decisions.Table](a.builtins, wire.OpDecide)
}

func machine[M builtin.Machine](s *builtin.Set, kind wire.OpKind) M {
	m, _ := s.Machine(kind).(M)
	return m
}

func (a *Agent) callBuiltin(s *wire.Session, op *wire.Op, last wire.Order) (out Outcome) {
	s.Calls = append(s.Calls, wire.Call{Seq: op.Seq, Order: last})
	id := builtin.CallID{Session: s.ID, Seq: op.Seq}
	m := a.builtins.Call(builtin.Call{ID: id, Kind: op.Kind, Sender: s.Name, Subject: op.Subject, Data: op.Data})
	if m == nil {
		return out
	}
	s.Calls[len(s.Calls)-1].Order = m.Order
	out = Outcome{Session: s.ID, Sender: s.Name, Data: m.Data}
	if m.Subject != "" {
		out.Subject = a.Publish(m.Order, s.ID, s.Name, []byte(m.Subject), m.Data)
	}
	return out
}
