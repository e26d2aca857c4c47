package web

import (
	"context"
	"errors"
	"io"
	"net/http"
	"unicode/utf8"

	"golang.org/x/sync/semaphore"

	"github.com/urgc/urgc/internal/client/decisions"
	"github.com/urgc/urgc/uic"
)

// maxListed keeps a page of decisions well within what the operator's commands read.
const maxListed = 256

// Decision is what holds under a name. A list leaves the value out.
type Decision struct {
	Name      string    `json:"name"`
	Proposer  string    `json:"proposer"`
	After     uic.Order `json:"after"`
	Suspected bool      `json:"suspected,omitempty"`
	Bytes     int       `json:"bytes"`
	Value     *string   `json:"value,omitempty"`
	Raw       []byte    `json:"value_base64,omitempty"`
}

func summaryOf(d uic.Decision) Decision {
	return Decision{Name: d.Name, Proposer: d.Proposer, After: d.After, Suspected: d.Suspected, Bytes: len(d.Value)}
}

// DecisionOf gives a decision with its value.
func DecisionOf(d uic.Decision) Decision {
	out := summaryOf(d)
	if !utf8.Valid(d.Value) {
		out.Raw = d.Value
	} else if !d.Suspected {
		out.Value = new(string(d.Value))
	}
	return out
}

// Decisions is the body of /v1/decisions. If More is set, ask again after the last name.
type Decisions struct {
	Decisions []Decision `json:"decisions"`
	More      bool       `json:"more"`
}

// Deleted is the answer to DELETE /v1/decisions/NAME.
type Deleted struct {
	Name string `json:"deleted"`
}

// decisionAPI serves /v1/decisions.
type decisionAPI struct {
	member  *uic.Member
	gate    *gate
	refuser *refuser
	bodies  *semaphore.Weighted
}

func (a *decisionAPI) list(w http.ResponseWriter, r *http.Request) {
	query, ok := a.refuser.query(w, r, "after")
	if !ok || !a.gate.inView(w) {
		return
	}
	page := Decisions{Decisions: []Decision{}}
	for d := range a.member.Decisions(query.Get("after")) {
		if page.More = len(page.Decisions) == maxListed; page.More {
			break
		}
		page.Decisions = append(page.Decisions, summaryOf(d))
	}
	answer(w, http.StatusOK, page)
}

func (a *decisionAPI) propose(w http.ResponseWriter, r *http.Request) {
	if decisions.IsBroadcast(r.PathValue("name")) {
		a.refuser.refuse(w, badRequest, "%v", decisions.ErrReserved)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), groupWait)
	defer cancel()
	if r.ContentLength < 0 || r.ContentLength > smallBody {
		if a.bodies.Acquire(ctx, decisions.MaxValue) != nil {
			a.refuser.refuse(w, unavailable, "not sent, since too many large messages are arriving: try again")
			return
		}
		defer a.bodies.Release(decisions.MaxValue)
	}
	switch value, err := io.ReadAll(http.MaxBytesReader(w, r.Body, decisions.MaxValue)); {
	case errors.As(err, new(*http.MaxBytesError)):
		a.refuser.refuse(w, tooLarge, "a value holds at most %d bytes: propose a digest or an address of it", decisions.MaxValue)
	case err != nil:
		a.refuser.refuse(w, badRequest, "not sent, since the body did not arrive whole within %v: %v", requestWait, err)
	default:
		a.answerDecision(w, r, func(ctx context.Context, name string) (uic.Decision, error) {
			return a.member.Propose(ctx, name, value)
		})
	}
}

func (a *decisionAPI) decided(w http.ResponseWriter, r *http.Request) {
	a.answerDecision(w, r, a.member.Decided)
}

func (a *decisionAPI) answerDecision(w http.ResponseWriter, r *http.Request, get func(context.Context, string) (uic.Decision, error)) {
	a.gate.ask(w, r, decisions.CheckName, func(ctx context.Context, name string) error {
		d, err := get(ctx, name)
		if err == nil {
			answer(w, http.StatusOK, DecisionOf(d))
		}
		return err
	})
}

func (a *decisionAPI) forget(w http.ResponseWriter, r *http.Request) {
	a.gate.ask(w, r, decisions.CheckName, func(ctx context.Context, name string) error {
		err := a.member.DeleteDecision(ctx, name)
		if err == nil {
			answer(w, http.StatusOK, Deleted{name})
		}
		return err
	})
}
