package primary

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/primary/internal/core"
	"github.com/urgc/urgc/uic"
)

const (
	maxClients   = 64
	dialPatience = 10 * time.Second
	// replyPatience is for a callee that is still at work on the call of a primary whose
	// session has ended. It says that it has no reply, and has one later.
	replyPatience = time.Minute
	firstPause    = 10 * time.Millisecond
	longestPause  = time.Second
)

var errNoDial = fmt.Errorf("%w: the service calls another group, so set Config.Dial", uic.ErrConfig)

// caller makes the calls to other groups, one at a time.
type caller struct {
	dial    func(ctx context.Context, group string) (*uic.Client, error)
	log     *slog.Logger
	clients map[string]*uic.Client
}

// call repeats a call under its key until that has an outcome, or ctx ends.
func (c *caller) call(ctx context.Context, open *core.OpenCall) *Answer {
	answer := &Answer{Call: Call{
		Group: open.Group, Subject: open.Subject, Data: bytes.Clone(open.Data), Memo: bytes.Clone(open.Memo),
		Timeout: time.Duration(open.Timeout) * time.Microsecond,
	}}
	if open.Timeout != 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, answer.Call.Timeout)
		defer cancel()
	}
	var unanswered time.Time
	for wait := firstPause; ; wait = min(2*wait, longestPause) {
		answer.Reply, answer.Err = c.try(ctx, open)
		switch err := answer.Err; {
		case err == nil, errors.Is(err, uic.ErrSubject):
			return answer
		case errors.Is(err, uic.ErrNoReply):
			if unanswered.IsZero() {
				unanswered = time.Now()
			}
			if ctx.Err() != nil || time.Since(unanswered) > replyPatience {
				return answer
			}
		case ctx.Err() != nil, errors.Is(err, uic.ErrConfig):
			// Whatever this try says, an earlier one may have got through.
			answer.Err = fmt.Errorf("%w: %v", uic.ErrOutcomeUnknown, err) //nolint:errorlint // It must not match ErrNotSent.
			return answer
		case wait == firstPause || wait == longestPause:
			c.log.Warn("a call to another group has failed, and is repeated", "group", open.Group, "cause", err)
		}
		wake.After(ctx.Done(), wait)
	}
}

func (c *caller) try(ctx context.Context, open *core.OpenCall) ([]byte, error) {
	client, err := c.client(ctx, open.Group)
	if err != nil {
		return nil, err
	}
	key := fmt.Sprintf("primary/%016x/%d", open.Key.Author, open.Key.Order)
	confirm, err := client.RequestOnce(ctx, key, uic.Message{Subject: open.Subject, Data: open.Data})
	return confirm.Reply, err
}

func (c *caller) client(ctx context.Context, group string) (*uic.Client, error) {
	if client := c.clients[group]; client != nil {
		if client.Err() == nil {
			return client, nil
		}
		c.drop(group)
	}
	if c.dial == nil {
		return nil, errNoDial
	}
	for other := range c.clients {
		if len(c.clients) >= maxClients {
			c.drop(other)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, dialPatience)
	defer cancel()
	client, err := c.dial(ctx, group)
	if err != nil {
		return nil, err
	}
	if c.clients == nil {
		c.clients = map[string]*uic.Client{}
	}
	c.clients[group] = client
	return client, nil
}

func (c *caller) drop(group string) {
	_ = c.clients[group].Close() // nothing of it is needed any more
	delete(c.clients, group)
}

func (c *caller) close() {
	for group := range c.clients {
		c.drop(group)
	}
}
