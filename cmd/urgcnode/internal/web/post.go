package web

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"github.com/urgc/urgc/internal/client/subject"
	"github.com/urgc/urgc/uic"
)

const (
	// A body above smallBody is read only once it has its share of maxBodies.
	smallBody = 64 << 10
	maxBodies = 64 << 20
	maxKey    = 255
	// groupWait covers the exclusion of a crashed member.
	groupWait = 10 * time.Second
)

var errGroupSlow = errors.New("the group did not order it within 10 s")

type posted struct {
	Order uic.Order `json:"order"`
}

// poster serves /v1/messages.
type poster struct {
	member  *uic.Member
	health  *health
	refuser *refuser
	bodies  *semaphore.Weighted
	confirm prometheus.Histogram
}

func (p *poster) post(w http.ResponseWriter, r *http.Request) {
	query, ok := p.refuser.query(w, r, "subject", "acks", "timeout")
	if !ok {
		return
	}
	msg := uic.Message{Subject: query.Get("subject")}
	if err := subject.Check(msg.Subject); err != nil && msg.Subject != "" {
		p.refuser.refuse(w, badRequest, "%v", err)
		return
	}
	if keys := r.Header.Values("Idempotency-Key"); len(keys) > 1 || len(keys) == 1 && (keys[0] == "" || len(keys[0]) > maxKey) {
		p.refuser.refuse(w, badRequest, "give one Idempotency-Key of 1 to %d bytes, or none", maxKey)
		return
	}
	wait, err := readAckWait(r, query)
	if err != nil {
		p.refuser.refuse(w, badRequest, "%v", err)
		return
	}
	release, ok := p.readBody(w, r, &msg)
	if !ok {
		return
	}
	defer release()
	if why := p.health.unready(p.member.Status()); why != "" {
		p.refuser.refuse(w, unavailable, "not sent, since %s: try another member", why)
		return
	}
	if wait.acks != uic.AcksNone {
		p.postForAcks(w, r, msg, wait)
		return
	}
	ctx, cancel := context.WithTimeoutCause(r.Context(), groupWait, errGroupSlow)
	defer cancel()
	start := time.Now()
	confirm, err := p.member.RequestOnce(ctx, r.Header.Get("Idempotency-Key"), msg)
	if err != nil {
		p.refuser.fail(w, err, "if it had an Idempotency-Key, post it again at any member")
		return
	}
	p.confirm.Observe(time.Since(start).Seconds())
	answer(w, http.StatusOK, posted{confirm.Order})
}

// readBody sets the message's data, or else refuses the request.
func (p *poster) readBody(w http.ResponseWriter, r *http.Request, msg *uic.Message) (release func(), ok bool) {
	refuseSize := func() { p.refuser.refuse(w, tooLarge, "a message holds at most %d bytes: split it", uic.MaxMessage) }
	if r.ContentLength > uic.MaxMessage {
		refuseSize()
		return nil, false
	}
	release = func() {}
	if share := r.ContentLength; share < 0 || share > smallBody {
		if share < 0 {
			share = uic.MaxMessage
		}
		ctx, cancel := context.WithTimeout(r.Context(), groupWait)
		defer cancel()
		if p.bodies.Acquire(ctx, share) != nil {
			p.refuser.refuse(w, unavailable, "not sent, since too many large messages are arriving: try again")
			return nil, false
		}
		release = func() { p.bodies.Release(share) }
	}
	body := bytes.NewBuffer(make([]byte, 0, max(r.ContentLength, 0)+bytes.MinRead))
	_, err := body.ReadFrom(http.MaxBytesReader(w, r.Body, uic.MaxMessage))
	if err == nil {
		msg.Data = body.Bytes()
		return release, true
	}
	if release(); errors.As(err, new(*http.MaxBytesError)) {
		refuseSize()
	} else {
		p.refuser.refuse(w, badRequest, "not sent, since the body did not arrive whole within %v: %v", requestWait, err)
	}
	return nil, false
}
