package uic

import (
	"fmt"
	"slices"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/client/subject"
	"github.com/urgc/urgc/internal/wire"
)

// maxRefusedRuns bounds the rows of refused tickets that are remembered.
const maxRefusedRuns = 1024

// refusedTickets remembers the member's own messages that a full queue has turned away,
// so that Await never passes over one in silence. It is under the send queue's lock.
type refusedTickets struct {
	runs      []refusedRun
	forgotten Ticket
	told      Ticket // an Await has spoken for all up to here
}

type refusedRun struct {
	first, last Ticket
	why         error
}

func (r *refusedTickets) add(t Ticket, why error) {
	if i := len(r.runs) - 1; i >= 0 && r.runs[i].last+1 == t {
		r.runs[i].last = t
		return
	}
	if len(r.runs) == maxRefusedRuns {
		r.forgotten, r.runs = r.runs[0].last, slices.Delete(r.runs, 0, 1)
	}
	r.runs = append(r.runs, refusedRun{t, t, why})
}

// of gives the outcome of an Await for a ticket that is settled.
func (r *refusedTickets) of(t Ticket) (err error) {
	told := r.told
	if r.told = max(told, t); t <= r.forgotten {
		return outcomeUnknown(errForgotten)
	}
	for _, run := range slices.Backward(r.runs) {
		switch {
		case run.first > t:
		case t <= run.last:
			return notSent(run.why)
		case run.last <= told:
			return nil
		default:
			return fmt.Errorf("ticket %d was delivered, but the earlier ticket %d was not: %w", t, run.last, run.why)
		}
	}
	return nil
}

// turnAway fails a message, ahead of its ticket's settling.
func (q *sendQueue) turnAway(t Ticket, why error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if i := slices.IndexFunc(q.waiting, func(w *waiter) bool { return w.ticket == t && w.requests }); i >= 0 {
		q.waiting[i].err = notSent(why)
	} else {
		q.refused.add(t, why)
	}
}

// verdict adds the refusals to the outcome of an Await.
func (q *sendQueue) verdict(t Ticket, err error) error {
	if err != nil {
		return err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.refused.of(t)
}

// checkRoom refuses an early message that fits a full queue, since the log cannot.
func (m *Member) checkRoom(msg *Message) (err error) {
	if msg.Subject != "" && subject.Check(msg.Subject) == nil {
		m.driver.do(func() {
			err = m.machine.current.entity.Agent().Jobs().Room(m.cfg.Name, msg.Subject, len(msg.Data)).Err()
		})
	}
	if err != nil {
		return notSent(err)
	}
	return nil
}

// lookAtQueues names the refusals, which a sender that never awaits would not learn of.
func (m *monitor) lookAtQueues(status *Status) {
	for _, q := range status.Queues {
		grown := slices.ContainsFunc(m.last.Queues, func(old QueueStatus) bool { return old.Name == q.Name && old.Refused < q.Refused })
		if (q.Full || grown) && m.due("queue", "") {
			m.log.Warn("a work queue is full, so messages that fit it are refused: start workers, drop jobs that are set aside, or delete it",
				"queue", q.Name, "pattern", q.Pattern)
		}
	}
}

var _ clag.RefusalHost = (*incarnation)(nil)

func (inc *incarnation) Refused(caller wire.Nonce, why error) {
	if caller == 0 || caller == inc.sendQueue.caller {
		inc.sendQueue.turnAway(inc.confirmed.add(0, 0), why)
	}
}
