package web

import (
	"context"
	"errors"
	"io"
	"net/http"
	"unicode/utf8"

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

func (s *Server) decisions(w http.ResponseWriter, r *http.Request) {
	query, ok := s.query(w, r, "after")
	if !ok || !s.inView(w) {
		return
	}
	page := Decisions{Decisions: []Decision{}}
	for d := range s.member.Decisions(query.Get("after")) {
		if page.More = len(page.Decisions) == maxListed; page.More {
			break
		}
		page.Decisions = append(page.Decisions, summaryOf(d))
	}
	answer(w, http.StatusOK, page)
}

// inView keeps a member that has yet to read the log from listing nothing.
func (s *Server) inView(w http.ResponseWriter) bool {
	status := s.member.Status()
	ok := len(status.Members) != 0 && !status.Disk.Resuming
	if !ok {
		s.refuse(w, unavailable, "this member is not in a view, or is catching up: ask another")
	}
	return ok
}

func (s *Server) propose(w http.ResponseWriter, r *http.Request) {
	if decisions.IsBroadcast(r.PathValue("name")) {
		s.refuse(w, badRequest, "%v", decisions.ErrReserved)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), groupWait)
	defer cancel()
	if r.ContentLength < 0 || r.ContentLength > smallBody {
		if s.bodies.Acquire(ctx, decisions.MaxValue) != nil {
			s.refuse(w, unavailable, "not sent, since too many large messages are arriving: try again")
			return
		}
		defer s.bodies.Release(decisions.MaxValue)
	}
	switch value, err := io.ReadAll(http.MaxBytesReader(w, r.Body, decisions.MaxValue)); {
	case errors.As(err, new(*http.MaxBytesError)):
		s.refuse(w, tooLarge, "a value holds at most %d bytes: propose a digest or an address of it", decisions.MaxValue)
	case err != nil:
		s.refuse(w, badRequest, "not sent, since the body did not arrive whole within %v: %v", requestWait, err)
	default:
		s.answerDecision(w, r, func(ctx context.Context, name string) (uic.Decision, error) {
			return s.member.Propose(ctx, name, value)
		})
	}
}

func (s *Server) decided(w http.ResponseWriter, r *http.Request) {
	s.answerDecision(w, r, s.member.Decided)
}

func (s *Server) answerDecision(w http.ResponseWriter, r *http.Request, get func(context.Context, string) (uic.Decision, error)) {
	s.askGroup(w, r, decisions.CheckName, func(ctx context.Context, name string) error {
		d, err := get(ctx, name)
		if err == nil {
			answer(w, http.StatusOK, DecisionOf(d))
		}
		return err
	})
}

func (s *Server) forget(w http.ResponseWriter, r *http.Request) {
	s.askGroup(w, r, decisions.CheckName, func(ctx context.Context, name string) error {
		err := s.member.Forget(ctx, name)
		if err == nil {
			answer(w, http.StatusOK, Deleted{name})
		}
		return err
	})
}

// askGroup runs a call about the name in the path, and refuses the request if that fails.
func (s *Server) askGroup(w http.ResponseWriter, r *http.Request, check func(string) error, call func(context.Context, string) error) {
	name := r.PathValue("name")
	if err := check(name); err != nil {
		s.refuse(w, badRequest, "%v", err)
		return
	}
	if why := s.unready(s.member.Status()); why != "" {
		s.refuse(w, unavailable, "not sent, since %s: try another member", why)
		return
	}
	ctx, cancel := context.WithTimeoutCause(r.Context(), groupWait, errGroupSlow)
	defer cancel()
	switch err := call(ctx, name); {
	case err == nil:
	case errors.Is(err, uic.ErrUndecided):
		s.refuse(w, notFound, "%v", err)
	case errors.Is(err, uic.ErrTooOld):
		s.refuse(w, tooOld, "%v", err)
	case errors.Is(err, uic.ErrFull):
		s.refuse(w, full, "%v", err)
	case errors.Is(err, uic.ErrNotSent):
		s.refuse(w, unavailable, "%v; try another member", err)
	default:
		s.refuse(w, outcomeUnknown, "%v; it is safe to ask again at any member", err)
	}
}
