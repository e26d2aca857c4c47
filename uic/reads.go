package uic

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wire"
)

// maxReadTurn bounds the replies, in bytes, that a replica makes before it applies again.
const maxReadTurn = 1 << 20

// ReadService is a Service that can also be asked without the log.
type ReadService interface {
	Service
	// Read answers a query from the state, which it must not change. It runs at one replica,
	// between two calls of Apply, and may run more than once. The reply is copied.
	Read(query []byte) (reply []byte)
}

// Read has one replica of a ReadService answer a query of up to 64 KiB. The reply is
// linearizable: it reflects all that was confirmed before the call. Order is the last event
// that it reflects.
//
// A read writes nothing to the log or the disk, and needs no session. The client asks
// another member if one fails, and after an error the read may simply be repeated. The error
// matches errors.ErrUnsupported if no member answers reads, and ErrTooOld beside a member
// of the first release.
func (c *Client) Read(ctx context.Context, query []byte) (Confirm, error) {
	if err := checkQuery(ctx, query); err != nil {
		return Confirm{}, err
	}
	h, done := c.handle, make(chan struct{})
	read := &engine.Read{Settled: func() { close(done) }}
	var err error
	h.driver.do(func() {
		if err = h.await(ctx, h.entity.ReadRoom); err == nil {
			h.entity.Read(read, bytes.Clone(query))
			h.driver.step()
		}
	})
	if err != nil {
		return Confirm{}, err
	}
	select {
	case <-done:
	case <-ctx.Done():
		h.driver.doAndStep(func() { h.entity.CancelRead(read, h.explain(ctx)) })
	}
	if errors.Is(read.Err, engine.ErrReplyTooLarge) {
		return Confirm{}, errLargeReply
	}
	return Confirm{Order: Order(read.Order), Member: read.Member, Reply: read.Reply}, read.Err
}

var errLargeReply = fmt.Errorf("%w: the reply has more than %d bytes, so ask for it in parts", ErrTooLarge, MaxMessage)

func checkQuery(ctx context.Context, query []byte) error {
	if len(query) > wire.MaxQuery {
		return fmt.Errorf("%w: the query has %d bytes, and a read takes %d, so send it as a request", ErrTooLarge, len(query), wire.MaxQuery)
	}
	return context.Cause(ctx)
}

// Read is Client.Read at this replica: a Barrier, and then the service's Read on the
// caller's goroutine. It takes queries and gives replies of any size.
func (r *Replica) Read(ctx context.Context, query []byte) (Confirm, error) {
	service := readService(r.state)
	if service == nil {
		return Confirm{}, engine.ErrNoReads
	}
	order, err := r.member.Barrier(ctx)
	if err != nil {
		return Confirm{}, err
	}
	var confirm Confirm
	err = r.inspectAfter(ctx, order, func(applied Order) {
		confirm = Confirm{Order: applied, Member: r.member.cfg.Name, Reply: bytes.Clone(service.Read(query))}
	})
	return confirm, err
}

// readService gives nil unless the state is a replica's, whose service answers reads.
func readService(state State) (service ReadService) {
	if served, ok := state.(*servedState); ok {
		service, _ = served.service.(ReadService)
	}
	return service
}

// answerReads answers clients' reads until the member stops.
func (r *Replica) answerReads() {
	service := readService(r.state)
	if service == nil {
		return
	}
	d, m := r.member.driver, r.member.machine
	var reads []sessions.Read
	var replies [][]byte
	for {
		select {
		case <-m.fences.reads:
		case <-d.done:
			return
		}
		var agent *sessions.Agent
		var f *fence
		d.do(func() {
			entity := m.current.entity
			agent = entity.Agent()
			if reads = agent.TakeReads(reads[:0], entity.Passed()); len(reads) != 0 && entity.Suicide() == nil {
				f = m.fences.mark(entity, m.receiveQueue)
			}
		})
		if f == nil {
			continue // a zombie's clients go elsewhere
		}
		select {
		case <-f.open:
		case <-d.done:
			return
		}
		for rest := reads; len(rest) != 0; rest = rest[len(replies):] {
			var after Order
			if r.inspectAfter(d.running, f.order, func(applied Order) { after, replies = applied, readSome(service, rest, replies[:0]) }) != nil {
				return
			}
			d.doAndStep(func() {
				for i, reply := range replies {
					agent.AnswerRead(&rest[i], wire.Order(after), reply)
				}
			})
			clear(replies)
		}
		clear(reads)
	}
}

// readSome answers the first of the reads, and as many more as one turn takes.
func readSome(service ReadService, reads []sessions.Read, replies [][]byte) [][]byte {
	for size := 0; len(replies) < len(reads) && size < maxReadTurn; {
		reply := bytes.Clone(service.Read(reads[len(replies)].Query))
		replies, size = append(replies, reply), size+len(reply)+256
	}
	return replies
}
