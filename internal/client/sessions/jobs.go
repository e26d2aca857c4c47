package sessions

import (
	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/wire"
)

// lastDeal ends the gap of a worker that is gone. It can still ask for what follows.
const lastDeal = wire.MaxOrder - 1

// Jobs is the work queues, lent until the next Apply.
func (a *Agent) Jobs() *jobs.Machine { return a.jobs }

// SharedState is the part of the machines' state that Builtins().Append leaves out.
func (a *Agent) SharedState() wire.Parts { return builtin.Section(jobs.OpJoin, a.jobs.Share()) }

func (a *Agent) jobsSpec() builtin.Spec {
	return builtin.Spec{First: jobs.OpJoin, Last: jobs.OpPublishAll, New: func(log *builtin.Log) builtin.Machine {
		a.jobs = jobs.New(log, TickLength)
		return a.jobs
	}}
}

// refuses reports whether a request fits a full queue, and so is not to be delivered.
//
// A client of the first release would take any answer for a confirmation. Its request is
// left undone, and the client sends it again until there is room.
func (a *Agent) refuses(s *wire.Session, op *wire.Op) bool {
	refusal := a.jobs.Admit(s.Name, op.Subject, op.Data)
	if refusal.Problem != 0 && op.Refusable {
		s.Done, s.ActiveAt, s.Calls = op.Seq, a.table.Now, append(s.Calls, wire.Call{Seq: op.Seq})
		a.builtins.Reject(builtin.CallID{Session: s.ID, Seq: op.Seq}, refusal.Append(nil))
	}
	return refusal.Problem != 0
}

// feedWorker serves a subscription to a worker's deals, whose numbers stand in for order
// numbers. They come from the queue itself, so there is no gap but the one that ends them.
func (a *Agent) feedWorker(g *conn, id jobs.WorkerID) (effort int) {
	f := g.subscriber
	w, gone := a.jobs.Worker(id)
	if gone && f.after < lastDeal && g.pipe.Room() {
		f.after = lastDeal
		a.report(g, wire.NoteGap)
	}
	if w != nil {
		for _, d := range w.After(jobs.DealNumber(f.after)) {
			if !g.pipe.Room() {
				return effort // its next acknowledgement brings us back
			}
			f.after, effort = wire.Order(d.Number), effort+1+len(d.Record)/bytesPerEffort
			a.tell(g, &wire.Note{Kind: wire.NoteMessage, Order: f.after, Data: d.Record})
		}
	}
	if !f.isIdle {
		f.isIdle, a.idle = true, append(a.idle, g)
	}
	return effort
}
