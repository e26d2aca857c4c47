package web

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/urgc/urgc/uic"
)

// maxAckWait leaves time to answer within answerWait.
const maxAckWait = 50 * time.Second

// ParseAcks reads the word that the command line and the query share.
func ParseAcks(word string) (acks uic.Acks, ok bool) {
	acks, ok = map[string]uic.Acks{"none": uic.AcksNone, "some": uic.AcksSome, "all": uic.AcksAll}[word]
	return acks, ok
}

// ackWait is what a post waits for, besides its place in the order.
type ackWait struct {
	acks    uic.Acks
	timeout time.Duration
}

func readAckWait(r *http.Request, query url.Values) (wait ackWait, err error) {
	acks, ok := ParseAcks(query.Get("acks"))
	if wait = (ackWait{acks, groupWait}); query.Has("timeout") {
		wait.timeout, err = time.ParseDuration(query.Get("timeout"))
	}
	switch {
	case !ok && query.Has("acks"):
		return wait, errors.New("acks must be none, some or all")
	case acks == uic.AcksNone && query.Has("timeout"):
		return wait, errors.New("timeout is for acks=some and acks=all")
	case acks == uic.AcksNone:
	case err != nil || wait.timeout <= 0 || wait.timeout > maxAckWait:
		return wait, fmt.Errorf("timeout must be a time with a unit, as in 500ms, of at most %v", maxAckWait)
	case !query.Has("subject"):
		return wait, errors.New("acks needs a subject, by which work queues take a message")
	case r.Header.Get("Idempotency-Key") != "":
		return wait, errors.New("the group does not remember who acknowledged a message, so a repeat could not say: give acks or an Idempotency-Key")
	}
	return wait, nil
}

func (p *poster) postForAcks(w http.ResponseWriter, r *http.Request, msg uic.Message, wait ackWait) {
	ctx, cancel := context.WithTimeoutCause(r.Context(), wait.timeout, fmt.Errorf("not acknowledged within %v", wait.timeout))
	defer cancel()
	var confirm uic.Confirm
	call, err := p.member.Publish(ctx, msg, wait.acks)
	if err == nil {
		confirm, err = call.Await(ctx)
		call.Cancel()
	}
	if err != nil {
		p.refuser.fail(w, err, "if it was delivered, its queues keep it for their workers: see /v1/queues")
		return
	}
	answer(w, http.StatusOK, posted{confirm.Order})
}
