// Package primary replicates a service that is not deterministic. One replica, the
// primary, executes each request, with any clock, randomness or I/O, and all replicas
// apply the update that it gives. Clients are those of package uic, and cannot tell.
//
// The service is linearizable, and each request has one effect however often the
// primary changes. So has each [Call] to another replicated service.
package primary

import (
	"context"
	"time"

	"github.com/urgc/urgc/uic"
)

// Service is a state that only updates change. A replica keeps two values of it: one
// that follows the log, and one that executes and may run ahead. Each has its methods
// called one at a time, and they must share nothing that Update changes.
//
// If it also has the method Read of uic.ReadService, it answers linearizable reads.
type Service interface {
	uic.State
	// Execute works out what a request does, and must leave the state as it is. It need
	// not be deterministic. If its replica stops being the primary, ctx ends, the result
	// is dropped, and another replica executes the request.
	Execute(ctx context.Context, request Request) Result
	// Update applies what Execute gave, and must depend on nothing but that and the
	// state. The bytes are lent.
	Update(update []byte)
	// Refuse gives the reply to a request that is not executed, or whose result is
	// dropped. The cause matches uic.ErrFull or uic.ErrTooLarge. It must be deterministic.
	Refuse(cause error) (reply []byte)
}

// Request is a message to the group, from a client or a member.
type Request struct {
	// These are as in uic.Indication. Order is the same at every execution.
	Order   uic.Order
	Sender  string
	Session uic.SessionID
	Subject string
	Data    []byte

	// Answer is nil, unless the last execution of this request gave a Call.
	Answer *Answer
}

// Result is what an execution gives. Its parts together have up to 16 MiB less 1 KiB.
type Result struct {
	// Update, unless empty, goes to Service.Update at every replica.
	Update []byte
	// Reply goes to the client once the update is ordered for good.
	Reply []byte
	// Call, if set, takes the place of Reply. Once the update is ordered for good the
	// call is made, and the request is executed again with the Answer. Later requests wait.
	Call *Call
}

// Call is a request to another group. It is in the log before it is made, so a new
// primary repeats this very call under the same idempotency key, and gets the first reply.
type Call struct {
	// Group is what Config.Dial is given.
	Group string
	// Subject and Data are as in uic.Message.
	Subject string
	Data    []byte
	// Memo is not sent. It carries what the next execution needs to know of this one.
	Memo []byte
	// Timeout is for how long each primary tries. The default is for ever.
	Timeout time.Duration
}

// Answer is the outcome of a Call.
type Answer struct {
	Call  Call
	Reply []byte
	// Err matches uic.ErrNotSent if the other group never gets the call, uic.ErrNoReply
	// if it got it once, and uic.ErrOutcomeUnknown if it gets it once at most.
	Err error
}

// Config sets up a replica. Replicas need not agree on the fields that it adds. Early must
// not be set, and State, Replies and Rejoin are set for you.
type Config struct {
	uic.Config

	// Rotate makes this replica hand over to the next after each request. That spreads
	// the work, but then each request waits until the last one's update is ordered.
	Rotate bool
	// Patience is how long a request may wait on a primary that shows no sign of life,
	// before this replica takes over. A slow Execute is no cause. Less serves sooner after
	// a crash, and drops more work after a pause. It is from 1 ms to 1 h, and the default
	// is 20 ms.
	Patience time.Duration
	// Dial returns a client of the group that a Call names, as uic.Dial does. The
	// replica keeps the client while its session lasts, and closes it. An error that
	// matches uic.ErrConfig fails the call, and after any other Dial is tried again.
	Dial func(ctx context.Context, group string) (*uic.Client, error)
}
