//go:build linux

package guest

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"hash/fnv"
	"io"
	"math/rand/v2"
	"time"

	"github.com/urgc/urgc/internal/test/soak/judge"
	"github.com/urgc/urgc/uic"
)

func mix(digest uint64, more ...any) uint64 {
	sum := fnv.New64a()
	_, _ = fmt.Fprintln(sum, digest, more) // a hash never fails
	return sum.Sum64()
}

// advance counts a call that follows its caller's last.
func advance(a *judge.Answer, c caller, last uint64) {
	if c.Number != last+1 {
		a.Fault = cmp.Or(a.Fault, fmt.Sprintf("call %d of %s has followed its call %d", c.Number, c.Name, last))
	}
	a.Count, a.Digest = a.Count+1, mix(a.Digest, c)
}

// tally is a state that notices a call which takes effect twice, or is lost.
type tally struct {
	Answer judge.Answer
	Last   map[string]uint64
}

func newTally(of Group) tally { return tally{judge.Answer{Of: string(of)}, map[string]uint64{}} }

func (t *tally) add(c caller) {
	advance(&t.Answer, c, t.Last[c.Name])
	t.Last[c.Name] = c.Number
}

func (t *tally) Read([]byte) []byte { return encode(t.Answer) }

func encode(a judge.Answer) []byte {
	text, _ := json.Marshal(a) // it has only strings and numbers
	return text
}

func parse(data []byte) (verb string, c caller) {
	_, _ = fmt.Sscan(string(data), &verb, &c.Name, &c.Number) // what is garbled fails the check of its number
	return verb, c
}

// beat is a timer that sets itself again, and so is running at every outage, snapshot and backup.
const beat = "beat"

type counted struct {
	tally
	Events, Digest uint64
	Now            time.Time
	Timers         map[string]uic.Order // the request that waits for each
}

// counter is a service with reads, timers and early messages. It reports every step.
type counter struct {
	counted
	clock  *uic.Clock
	report func(judge.Report)
}

func newCounter(report func(judge.Report)) *counter {
	return &counter{counted: counted{tally: newTally(counting), Timers: map[string]uic.Order{}}, report: report}
}

func (s *counter) UseClock(clock *uic.Clock) { s.clock = clock }

func (s *counter) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	verb, c := parse(ind.Data)
	e := judge.Event{Step: judge.Applied}
	switch {
	case ind.Early && ind.Kind == uic.KindMessage:
		s.report(judge.Report{Span: since(Now()), Event: &judge.Event{Step: judge.Arrived, Sender: ind.Sender, Caller: c.Name, Number: c.Number}})
		return
	case ind.Early:
		e = judge.Event{Step: judge.Placed, Sender: ind.Sender, Caller: c.Name, Number: c.Number}
	case ind.Kind == uic.KindView:
		if e.View = ind.View.Members; s.Events == 0 {
			s.set(beat, time.Second)
		}
	case verb == "add":
		s.add(c)
		reply(ind.Order, s.Read(nil))
	case verb == "wait":
		s.Timers[string(ind.Data)] = ind.Order
		s.set(string(ind.Data), timeout(c))
	}
	s.applied("", e, ind.Kind, ind.Order, ind.Sender, ind.Session, string(ind.Data), e.View)
}

func timeout(c caller) time.Duration { return time.Duration(1+c.Number%8) * slot / 8 }

func (s *counter) set(timer string, after time.Duration) {
	if err := s.clock.Set(timer, after); err != nil {
		s.report(judge.Report{Fault: err.Error()})
	}
}

func (s *counter) Expire(timer string, reply func(uic.Order, []byte)) {
	var did judge.Workload
	switch request, set := s.Timers[timer]; {
	case timer == beat:
		did = judge.Beats
		s.set(beat, time.Second)
	case set:
		delete(s.Timers, timer)
		reply(request, nil)
	default:
		s.report(judge.Report{Fault: fmt.Sprintf("the timer %q has expired, and is not set", timer)})
	}
	s.applied(did, judge.Event{Step: judge.Applied}, timer)
}

func (s *counter) applied(did judge.Workload, e judge.Event, what ...any) {
	now := s.clock.Now()
	if now.Before(s.Now) {
		s.report(judge.Report{Fault: fmt.Sprintf("the group's clock went back from %v to %v", s.Now, now)})
	}
	s.Now, s.Events, s.Digest = now, s.Events+1, mix(s.Digest, what, now, s.Answer.Digest)
	e.Count, e.Digest = s.Events, s.Digest
	s.report(judge.Report{Did: did, Span: since(Now()), Event: &e})
}

func (s *counter) Snapshot(w io.Writer) error {
	s.report(judge.Report{Event: &judge.Event{Step: judge.Saved}})
	return json.NewEncoder(w).Encode(s.counted)
}

func (s *counter) Restore(r io.Reader) error {
	s.counted = counted{}
	err := json.NewDecoder(r).Decode(&s.counted)
	s.report(judge.Report{Event: &judge.Event{Step: judge.Loaded, Count: s.Events, Digest: s.Digest}})
	return err
}

// asker is a call or a read, at a replica or from a client.
type asker func(context.Context, []byte) (uic.Confirm, error)

// asking is a step that reports the answer to one verb.
func (g *guest) asking(did judge.Workload, ask asker, verb string) func(context.Context, caller) error {
	return func(ctx context.Context, c caller) error {
		// A read that starts with the writes would seldom follow one closely.
		if verb == "read" && !pause(ctx, rand.N(slot/8)) {
			return ctx.Err()
		}
		from, answer := Now(), judge.Answer{}
		confirm, err := ask(ctx, c.data(verb))
		if err != nil {
			return err
		}
		if err := json.Unmarshal(confirm.Reply, &answer); err != nil {
			return fmt.Errorf("the reply %q: %w", confirm.Reply, err)
		}
		answer.Wrote = verb != "read"
		g.report(judge.Report{Did: did, Span: since(from), Answer: &answer})
		return nil
	}
}

func (g *guest) useCounter(ctx context.Context, call, read asker) {
	g.repeat(ctx, "adding", g.asking(judge.Adds, call, "add"))
	g.repeat(ctx, "reading", g.asking(judge.Reads, read, "read"))
	g.repeat(ctx, "waiting", func(ctx context.Context, c caller) error {
		from := Now()
		_, err := call(ctx, c.data("wait"))
		if err == nil {
			g.report(judge.Report{Did: judge.Timers, Span: since(from), Timer: timeout(c)})
		}
		return err
	})
}

// sendEarly gives each burst a caller of its own, since a member that rejoins may have lost the end of one.
func (g *guest) sendEarly(ctx context.Context, member *uic.Member) {
	g.repeat(ctx, "sending early", func(ctx context.Context, _ caller) (err error) {
		from, last := Now(), uic.Ticket(0)
		for c := g.newCaller(); c.Number <= judge.Burst && err == nil; c.Number++ {
			last, err = member.Submit(ctx, uic.Message{Data: c.data("early"), Early: true})
		}
		if err == nil {
			err = member.Await(ctx, last)
		}
		if err == nil {
			g.report(judge.Report{Did: judge.EarlySent, Span: since(from)})
		}
		return err
	})
}
