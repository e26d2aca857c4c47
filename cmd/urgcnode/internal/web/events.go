package web

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/client/subject"
	"github.com/urgc/urgc/uic"
)

const (
	// writeWait is how long a reader may take over one readSize.
	writeWait = 10 * time.Second
	// catchUpWait is for a member that is behind the one that a reader comes from.
	catchUpWait = 5 * time.Second
	// keepAlive is shorter than the time after which proxies drop a quiet stream.
	keepAlive = 15 * time.Second
)

// streams serves /v1/events.
type streams struct {
	member  *uic.Member
	backlog *backlog
	archive *archive // nil without a data directory
	refuser *refuser
	budget  budget
	open    atomic.Int64
}

func (st *streams) events(w http.ResponseWriter, r *http.Request) {
	query, ok := st.refuser.query(w, r, "from", "until", "pattern")
	if !ok {
		return
	}
	// A member that is resuming knows neither the present nor what lies beyond it.
	unsure, c := st.member.Status().Disk.Resuming, st.backlog.present()
	if err := c.parse(query, r.Header); err != nil {
		st.refuser.refuse(w, badRequest, "%v", err)
		return
	}
	c.disk = st.archive != nil
	defer st.open.Dec()
	if most := st.budget.streams(); st.open.Inc() > int64(most) {
		st.refuser.refuse(w, unavailable, "this member has %d streams open: use another", most)
		return
	}
	placed := query.Has("from") || r.Header.Get("Last-Event-ID") != ""
	if last := st.reach(r.Context(), c.after); unsure && (!placed || last < c.after) {
		st.refuser.refuse(w, unavailable, "%s: try again, or use another", resuming)
		return
	} else if last < c.after {
		st.refuser.refuse(w, ahead, "this member has reached only order %d, and waited %v for %d: it is behind, so use another, or the group was founded anew, so start again",
			last, catchUpWait, c.after)
		return
	}
	h := w.Header()
	if h.Set("Content-Type", "application/jsonl"); c.sse {
		h.Set("Content-Type", "text/event-stream")
	}
	h.Set("Urgc-From", strconv.FormatUint(uint64(c.after+1), 10))
	h.Set("X-Accel-Buffering", "no")
	if c.sse && c.done() {
		w.WriteHeader(http.StatusNoContent) // nothing else keeps a browser from reconnecting
	} else if r.Method != http.MethodHead {
		st.stream(r.Context(), w, &c)
	}
}

func (c *cursor) parse(query url.Values, header http.Header) error {
	c.sse = strings.Contains(header.Get("Accept"), "text/event-stream")
	if query.Has("from") {
		from, err := strconv.ParseUint(query.Get("from"), 10, 63)
		if err != nil || from == 0 {
			return fmt.Errorf("from=%.40q: give an order number, which is 1 or more", query.Get("from"))
		}
		c.after = uic.Order(from - 1)
	}
	if query.Has("until") {
		until, err := strconv.ParseUint(query.Get("until"), 10, 63)
		if c.until = uic.Order(until); err != nil || until == 0 || query.Has("from") && c.done() {
			return fmt.Errorf("until=%.40q: give an order number, which is 1 or more and not below from", query.Get("until"))
		}
	}
	// The header wins, because a client that reconnects repeats its first URL.
	if id := header.Get("Last-Event-ID"); id != "" {
		after, err := strconv.ParseUint(id, 10, 63)
		if err != nil {
			return errors.New("give the order number of the last event as Last-Event-ID")
		}
		c.after = uic.Order(after)
	}
	if c.pattern = query.Get("pattern"); c.pattern != "" {
		return subject.CheckPattern(c.pattern)
	}
	return nil
}

// reach waits a while for an event, and returns the latest. To wait for ever would
// skip, in silence, the events of a group that has begun its numbering again.
func (st *streams) reach(ctx context.Context, order uic.Order) uic.Order {
	ctx, cancel := context.WithTimeout(ctx, catchUpWait)
	defer cancel()
	for {
		changed := st.backlog.changed()
		if last := st.backlog.present().after; last >= order || ctx.Err() != nil {
			return last
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

func (st *streams) stream(ctx context.Context, w http.ResponseWriter, c *cursor) {
	control := http.NewResponseController(w)
	quiet := time.NewTicker(keepAlive)
	defer quiet.Stop()
	send := func(out []byte) error {
		err := control.SetWriteDeadline(time.Now().Add(writeWait))
		if err == nil {
			_, err = w.Write(out)
		}
		return err
	}
	var out []byte
	for remind := true; ; out = out[:0] {
		// An id alone is no event, but it moves the place at which a client resumes.
		if remind && c.sse {
			out = append(appendID(out, c.after), '\n')
		}
		changed := st.backlog.changed()
		var state progress
		out, state = st.backlog.read(out, c)
		err := send(out)
		if err == nil && state != more {
			err = control.Flush()
		}
		if err == nil && state == onDisk {
			err = st.archive.read(ctx, c, send)
		}
		switch remind = false; {
		// Neither half a line nor a part of what was asked for may pass for the end of the stream.
		case err != nil, state == broken, state == finished && c.until != 0:
			_ = control.Flush() // it is cut off anyway
			panic(http.ErrAbortHandler)
		case state == finished, state == complete:
			return
		case state == level:
			select {
			case <-changed:
			case <-quiet.C:
				remind = true
			case <-ctx.Done():
				return
			}
		}
	}
}
