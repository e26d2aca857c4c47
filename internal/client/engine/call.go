package engine

import (
	"fmt"

	"github.com/urgc/urgc/internal/wire"
)

// All asks for a reply from every member.
const All = -1

// Answer is one member's confirmation.
type Answer struct {
	Member string
	Reply  []byte
}

// Call is one numbered operation.
type Call struct {
	// K is how many members must answer: 1 or more, or All.
	K int
	// Settled is called once, when the fields below are final. It must not call
	// the entity.
	Settled func()
	// Waits says that the answer may take any time, so that its lateness is no sign of trouble.
	Waits bool

	Order   wire.Order // zero if it is not known
	Answers []Answer
	Err     error

	op       wire.Op
	size     int
	sentAt   wire.Time
	answered []wire.MemberID
	consumer wire.ConsumerID
	over     bool
	refused  bool // the group has turned it away
	wide     bool // every member is asked
	parked   bool // the application is taking its time over the reply

	cancelling bool // it is kept until an OpCancel has gone, or cannot
	cancelled  bool // an OpCancel releases it

	first struct { // room in Answers and answered
		answer [1]Answer
		member [1]wire.MemberID
	}
}

// Sent reports whether any member may have the call.
func (c *Call) Sent() bool { return c.op.Seq != 0 && !c.refused }

// Over reports whether the call is settled.
func (c *Call) Over() bool { return c.over }

func (c *Call) settle(err error) {
	if !c.over {
		if c.over, c.Err = true, err; c.Settled != nil {
			c.Settled()
		}
	}
}

func (c *Call) shortfall() error {
	if c.K == All && len(c.Answers) != 0 {
		return nil
	}
	return fmt.Errorf("%w: the request was delivered as number %d, but %d replied and no other can", ErrNoReply, c.Order, len(c.Answers))
}
