package primary

import (
	"context"
	"time"

	"github.com/urgc/urgc/primary/internal/core"
	"github.com/urgc/urgc/uic"
)

const maxUnconfirmed = 2048

// sender runs the machine's timer, and puts its records in the log. It is apart from the
// executor, so a primary answers probes during a long Execute.
type sender struct {
	member  *uic.Member
	machine *guard
	sent    chan sentRecord
}

type sentRecord struct {
	ticket uic.Ticket
	author core.ID
}

// send returns once the member refuses, which is for good.
func (s *sender) send(ctx context.Context) {
	_ = s.machine.outbox.Loop(ctx.Done(), func(bool) (time.Time, error) { // the replica reports why the member stopped
		records, author, next := s.machine.step()
		for _, record := range records {
			ticket, err := s.member.Submit(ctx, uic.Message{Subject: core.Subject, Data: record})
			if err != nil {
				return next, err
			}
			select {
			case s.sent <- sentRecord{ticket, author}:
			case <-ctx.Done():
				return next, ctx.Err()
			}
		}
		return next, nil
	})
}

// confirm tells the machine of the records that a rejoin may have lost.
func (s *sender) confirm(ctx context.Context) {
	for {
		select {
		case record := <-s.sent:
			if s.member.Await(ctx, record.ticket) != nil {
				s.machine.do(func(m *core.Machine) { m.Discard(record.author) })
			}
		case <-ctx.Done():
			return
		}
	}
}
