package sim

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/claim"
	"github.com/urgc/urgc/internal/client/decisions"
	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/client/locks"
	"github.com/urgc/urgc/internal/test/linear"
	"github.com/urgc/urgc/internal/wire"
)

// Contest is clients that take locks and propose values, and all that they were told.
type Contest struct {
	w      *World
	Claims []*Claim
	Asks   []*Ask
	bound  time.Duration // of the claims to come
	dated  bool          // the clients know the date
}

// Claim is one turn at a lock, with its times.
type Claim struct {
	claim.Claim
	client  *Client
	name    string
	group   wire.GroupID
	span    linear.Span // up to the grant
	endedAt wire.Time
}

// Ask is any other call to a built-in machine.
type Ask struct {
	engine.Call
	group  wire.GroupID
	span   linear.Span
	record func(h *linear.History, answer []byte) error // the answer is nil if the span never ends
}

// Contest starts a record.
func (w *World) Contest() *Contest { return &Contest{w: w} }

// CanCall reports whether a client is running and has seen the feature on.
func (c *Client) CanCall() bool {
	if !c.Alive() || c.CL.Err() != nil || c.busyUntil > c.w.now {
		return false
	}
	on, _ := c.CL.Feature(c.w.now, wire.FeatureServices)
	c.wakeBy(c.w.now)
	return on && c.CL.Room()
}

// Lock starts a claim of a client that CanCall.
func (t *Contest) Lock(c *Client, verb locks.Verb, name string) *Claim {
	w := t.w
	l := &Claim{client: c, name: name, group: c.CL.Group(), span: linear.Span{From: w.now}, endedAt: wire.Never}
	l.Bound = t.bound
	l.Changed = func() {
		if l.Err() != nil {
			l.endedAt = w.now
		} else {
			l.span.To = w.now
		}
		w.Tracef("%v: the lock %s, token %d: %v", c.Node, name, l.Token(), l.Err())
	}
	t.Claims = append(t.Claims, l)
	op := locks.Op{Verb: verb, Name: name, Ticket: locks.Ticket(len(t.Claims)), Value: c.String()}
	if t.dated {
		op.Era.Clock = wire.Micros(w.now.Microseconds())
	}
	l.Start(w.now, c.CL, op)
	c.wakeBy(w.now)
	return l
}

var errUnlocked = errors.New("unlocked")

// Unlock ends a claim, be it granted or not.
func (l *Claim) Unlock() {
	if c := l.client; c.Alive() {
		l.Stop(errUnlocked)
		c.wakeBy(c.w.now)
	}
}

func (t *Contest) ask(c *Client, kind wire.OpKind, data []byte, a *Ask) *Ask {
	a.group, a.span, a.K = c.CL.Group(), linear.Span{From: t.w.now, To: linear.Never}, 1
	a.Settled = func() {
		if a.Err == nil {
			a.span.To = t.w.now
		}
	}
	t.Asks = append(t.Asks, a)
	c.CL.Builtin(&a.Call, kind, "", data)
	c.wakeBy(t.w.now)
	return a
}

// Observe asks who holds a lock, or waits until that is not the known one.
func (t *Contest) Observe(c *Client, op locks.Op) *Ask {
	a := &Ask{Call: engine.Call{Waits: op.Verb == locks.Watch}}
	a.record = func(h *linear.History, answer []byte) error {
		if a.span.To == linear.Never {
			return nil
		}
		holder, err := locks.ReadHolder(answer)
		h.Observed(op.Name, a.span, uint64(holder.Token))
		return err
	}
	return t.ask(c, wire.OpLock, op.Append(nil), a)
}

// Decide makes a call about a decision. A proposal under the client's own BroadcastName
// is its broadcast.
func (t *Contest) Decide(c *Client, verb decisions.Verb, name string) *Ask {
	const suspicion = "suspected"
	op, kind, value := decisions.Op{Verb: verb, Name: name}, wire.OpDecide, suspicion
	if verb == decisions.Propose {
		value = fmt.Sprint("value ", len(t.Asks))
		if op.Value = []byte(value); decisions.IsBroadcast(name) {
			op.Name, kind = name[len(decisions.BroadcastName(c.String(), "")):], wire.OpBroadcast
		}
	}
	a := &Ask{Call: engine.Call{Waits: verb == decisions.Await}}
	a.record = func(h *linear.History, answer []byte) error {
		d, err := decisions.ReadAnswer(answer)
		got := ""
		if d != nil {
			got = cmp.Or(string(d.Value), suspicion)
		}
		switch {
		case verb == decisions.Propose || verb == decisions.Suspect:
			h.Proposed(name, a.span, value, got)
		case verb == decisions.Forget:
			h.Forgot(name, a.span, d != nil)
		case a.span.To != linear.Never:
			h.Read(name, a.span, got)
		}
		return err
	}
	return t.ask(c, kind, op.Append(nil), a)
}

// Check holds what the clients of each group were told against a single machine.
func (t *Contest) Check() {
	var groups []wire.GroupID
	histories := map[wire.GroupID]*linear.History{}
	of := func(g wire.GroupID) *linear.History {
		if histories[g] == nil {
			histories[g], groups = linear.New(), append(groups, g)
		}
		return histories[g]
	}
	for _, l := range t.Claims {
		if l.Granted() {
			of(l.group).Held(l.name, l.span, uint64(l.Token()), min(l.endedAt, l.Deadline()))
		}
	}
	for _, a := range t.Asks {
		var answer []byte
		var err error
		if a.span.To != linear.Never {
			answer, err = builtin.ReadAnswer(a.Answers[0].Reply)
		}
		if a.Sent() {
			t.w.Fail(cmp.Or(err, a.record(of(a.group), answer)))
		}
	}
	for _, g := range groups {
		t.w.Fail(cmp.Or(histories[g].CheckLocks(), histories[g].CheckDecisions()))
	}
	t.checkForces()
}

// checkForces holds that a forced group grants a lock only after its holders in the old one, and with a higher token.
func (t *Contest) checkForces() {
	for _, l := range t.Claims {
		for _, old := range t.Claims {
			if l.Granted() && old.Granted() && old.name == l.name && old.group == t.w.group(l.group).replaces &&
				(l.Token() <= old.Token() || l.span.To < min(old.endedAt, old.Deadline())) {
				t.w.Fail(fmt.Errorf("locks: after a force %v has %s with token %d, beside %v with %d", l.client.Node, l.name, l.Token(), old.client.Node, old.Token()))
			}
		}
	}
}

// The contest's part of a storm.

const (
	// maxContenders bounds the clients, since each whose session ends is replaced.
	maxContenders = 8
	// maxMoves keeps a history short enough to judge.
	maxMoves = 150
)

type contenders struct {
	*Contest
	s       *storm
	clients []*Client
	moves   int
}

func (s *storm) addContenders() {
	t := &contenders{Contest: s.Contest(), s: s}
	t.dated = true        // a force may lose every claim
	t.bound = time.Second // a young group grants nothing for so long, and a storm is short
	for range 2 + s.Rand.IntN(2) {
		t.clients = append(t.clients, s.Dial(time.Second))
	}
	s.contenders, s.faults = t, append(s.faults, t.strike)
	t.move(pick(s.Rand, 5*ms, 40*ms, 40*ms))
}

func (t *contenders) move(pace time.Duration) {
	s := t.s
	if t.moves == maxMoves {
		return
	}
	s.After(s.UpTo(2*pace), func() { t.move(pace) })
	i := s.Rand.IntN(len(t.clients))
	c := t.clients[i]
	if (!c.Alive() || c.CL.Err() != nil) && len(s.Clients) < maxContenders {
		t.clients[i] = s.Dial(time.Second)
	}
	if !c.CanCall() {
		return
	}
	t.moves++
	lock, name := pick(s.Rand, "x", "x", "y"), fmt.Sprint(t.moves/16)
	broadcast := decisions.BroadcastName(t.clients[0].String(), name)
	switch s.Rand.IntN(8) {
	case 0, 1, 2:
		l := t.Lock(c, pick(s.Rand, locks.Acquire, locks.Acquire, locks.Try), lock)
		s.After(s.UpTo(pick(s.Rand, 20*ms, 300*ms, 4000*ms)), l.Unlock)
	case 3:
		t.giveUp(c, t.Observe(c, locks.Op{Verb: pick(s.Rand, locks.Read, locks.Watch), Name: lock}))
	case 4, 5, 6:
		t.Decide(c, pick(s.Rand, decisions.Propose, decisions.Propose, decisions.Propose, decisions.Read, decisions.Forget), name)
	default:
		verb := pick(s.Rand, decisions.Await, decisions.Await, decisions.Suspect)
		if i == 0 {
			verb = decisions.Propose
		}
		t.giveUp(c, t.Decide(c, verb, broadcast))
	}
}

func (t *contenders) giveUp(c *Client, a *Ask) {
	t.s.After(t.s.UpTo(time.Second), func() {
		if c.Alive() && !a.Over() {
			c.CL.Cancel(&a.Call, errors.New("given up"))
			c.wakeBy(t.s.now)
		}
	})
}

// strike hits a holder, which chance would seldom do for long enough.
func (t *contenders) strike() {
	s := t.s
	i := slices.IndexFunc(t.Claims, func(l *Claim) bool { return l.Granted() && l.Err() == nil && l.client.Alive() })
	if i < 0 {
		return
	}
	if c := t.Claims[i].client; s.Chance(0.5) {
		c.Pause(s.UpTo(3 * time.Second))
	} else {
		c.Mute = true
	}
}

// finishContest requires that every lock comes free in a group that has converged.
func (s ending) finishContest(core []*Node) {
	t := s.contenders
	if t == nil || !core[0].Registry().Features.Covers(wire.FeatureServices) {
		return
	}
	t.moves, t.bound = maxMoves, 3*time.Second
	for _, l := range t.Claims {
		l.Unlock()
	}
	await := func(done func() bool) bool { return s.await(core, "a lock does not come free", done) }
	c := s.Dial(15 * time.Second)
	if s.Chance(0.25) {
		if victim := s.Dial(3 * time.Second); await(victim.CanCall) {
			t.ambush(victim)
		}
	}
	if await(c.CanCall) {
		x, y := t.Lock(c, locks.Acquire, "x"), t.Lock(c, locks.Acquire, "y")
		await(func() bool { return x.Granted() && y.Granted() })
		x.Unlock()
		y.Unlock()
	}
}

// ambush pauses a holder just after it has asked for a renewal, so that the answer is
// stale when it reads it. Then it is cut off.
func (t *contenders) ambush(holder *Client) {
	s := t.s
	t.Lock(holder, locks.Acquire, "x")
	s.After(holder.lifetime/claim.Renewals+time.Microsecond, func() {
		holder.Pause(holder.lifetime/2 + s.UpTo(holder.lifetime/4))
		s.After(holder.lifetime/4, func() { holder.Deaf, holder.Mute = true, true })
	})
	s.Run(holder.lifetime / 4)
}

func (s *storm) judgeContest() {
	t := s.contenders
	// A copied disk forgets votes, and then nothing is promised.
	if t == nil || s.copies.made {
		return
	}
	t.Check()
	s.note(slices.ContainsFunc(t.Claims, func(l *Claim) bool { return errors.Is(l.Err(), claim.ErrLost) }), "lost a lock")
	s.note(slices.ContainsFunc(t.Claims, func(l *Claim) bool { return l.Granted() && l.span.To-l.span.From > time.Second }), "waited long for a lock")
}
