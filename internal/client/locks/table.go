package locks

import (
	"fmt"
	"maps"
	"slices"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// MaxClaims bounds the holders, waiters and observers of all locks together.
const MaxClaims = 16384

// Table is the locks of a group. One exists only while it has a claim or an observer.
type Table struct {
	builtin.Base
	log    *builtin.Log
	locks  map[string]*lock
	issuer issuer

	// names gives the lock of each claim and observer, by the call that made it.
	names  builtin.ByCall[string]
	counts Counts
}

// Counts sums a table up.
type Counts struct{ Held, Claims, Observers int }

type lock struct {
	claims    []claim // in the order of their turns; only the first can have a token
	observers []builtin.CallID
}

type claim struct {
	call   builtin.CallID
	ticket Ticket
	Holder
}

func (l *lock) holder() Holder {
	if len(l.claims) == 0 || l.claims[0].Token == 0 {
		return Holder{}
	}
	return l.claims[0].Holder
}

// New returns an empty table.
func New(log *builtin.Log) builtin.Machine {
	return &Table{log: log, locks: map[string]*lock{}}
}

// Call runs an Op.
func (t *Table) Call(c *builtin.Call) {
	var op Op
	if op.decode(c.Data) != nil {
		t.log.Refuse(c.ID, builtin.Invalid, "it is malformed")
		return
	}
	if op.claims() {
		t.update(func(s *issuer) { s.hear(op.Era, op.Embargo) })
	}
	l := t.locks[op.Name]
	if l == nil {
		l = &lock{}
	}
	switch holder := l.holder(); {
	case op.Verb == Renew || op.Verb == Release:
		t.renewOrRelease(c.ID, &op, l)
	case op.Verb == Read || op.Verb == Watch && op.Known != holder.Token:
		t.log.Answer(c.ID, holder.append(nil))
	case op.Verb == Try && (len(l.claims) != 0 || t.issuer.embargo() != 0):
		t.answer(c.ID, 0)
	case t.counts.Claims+t.counts.Observers == MaxClaims:
		t.log.Refuse(c.ID, builtin.Full, fmt.Sprintf("a group's locks take %d holders, waiters and observers in all: release some", MaxClaims))
	case op.Verb == Watch:
		t.addObserver(op.Name, l, c.ID)
	default:
		t.addClaim(op.Name, l, claim{c.ID, op.Ticket, Holder{Sender: c.Sender, Value: op.Value}})
		t.settle(op.Name, l, holder.Token)
	}
}

func (t *Table) renewOrRelease(id builtin.CallID, op *Op, l *lock) {
	i := slices.IndexFunc(l.claims, func(c claim) bool { return c.call.Session == id.Session && c.ticket == op.Ticket })
	if i < 0 {
		t.answer(id, 0)
		return
	}
	own := l.claims[i]
	if t.answer(id, own.Token); op.Verb == Release {
		t.answer(own.call, 0)
		t.remove(op.Name, func(other builtin.CallID) bool { return other == own.call })
	}
}

func (t *Table) answer(id builtin.CallID, token Token) { t.log.Answer(id, codec.PutNumber(nil, token)) }

func (t *Table) addClaim(name string, l *lock, c claim) {
	l.claims = append(l.claims, c)
	t.counts.Claims++
	t.index(name, l, c.call)
}

func (t *Table) addObserver(name string, l *lock, id builtin.CallID) {
	l.observers = append(l.observers, id)
	t.counts.Observers++
	t.index(name, l, id)
}

func (t *Table) index(name string, l *lock, id builtin.CallID) {
	t.locks[name] = l
	t.names.Put(id, name)
}

func (t *Table) unindex(id builtin.CallID, count *int) {
	*count--
	t.names.Delete(id)
}

// remove takes some claims and observers from a lock, and passes it on.
func (t *Table) remove(name string, which func(builtin.CallID) bool) {
	l := t.locks[name]
	before := l.holder().Token
	goes := func(id builtin.CallID, count *int) bool {
		if which(id) {
			t.unindex(id, count)
		}
		return which(id)
	}
	l.claims = slices.DeleteFunc(l.claims, func(c claim) bool { return goes(c.call, &t.counts.Claims) })
	l.observers = slices.DeleteFunc(l.observers, func(id builtin.CallID) bool { return goes(id, &t.counts.Observers) })
	if before != l.holder().Token {
		t.counts.Held--
	}
	t.settle(name, l, before)
}

// settle grants a free lock to the first who waits, and tells the observers unless the
// token is what it was before.
func (t *Table) settle(name string, l *lock, before Token) {
	// One that waits no more is of a session that ends at the same tick.
	if len(l.claims) != 0 && t.issuer.embargo() == 0 && t.log.Waiting(l.claims[0].call) {
		l.claims[0].Token = t.issuer.next()
		t.counts.Held++
		t.answer(l.claims[0].call, l.claims[0].Token)
	}
	if holder := l.holder(); holder.Token != before && len(l.observers) != 0 {
		answer := holder.append(nil)
		for _, id := range l.observers {
			t.log.Answer(id, answer)
			t.unindex(id, &t.counts.Observers)
		}
		l.observers = nil
	}
	if len(l.claims)+len(l.observers) == 0 {
		delete(t.locks, name)
	}
}

// Cancel withdraws a waiter or an observer.
func (t *Table) Cancel(id builtin.CallID) {
	if name, ok := t.names.Get(id); ok {
		t.remove(name, func(other builtin.CallID) bool { return other == id })
	}
}

// End frees all that a session has held or waited for.
func (t *Table) End(session wire.SessionID) {
	for _, name := range slices.Compact(slices.Sorted(t.names.End(session))) {
		t.remove(name, func(id builtin.CallID) bool { return id.Session == session })
	}
}

// Tick counts an embargo down.
func (t *Table) Tick() {
	if t.issuer.group != 0 {
		t.update(func(s *issuer) { s.grow(s.age + 1) })
	}
}

// update changes the issuer, and grants all that has waited if that ends an embargo.
func (t *Table) update(change func(*issuer)) {
	before := t.issuer.embargo()
	if change(&t.issuer); before != 0 && t.issuer.embargo() == 0 {
		for _, name := range slices.Sorted(maps.Keys(t.locks)) {
			t.settle(name, t.locks[name], t.locks[name].holder().Token)
		}
	}
}

// Counts returns the sums.
func (t *Table) Counts() Counts { return t.counts }

// Info describes a lock.
type Info struct {
	Name string
	Holder
	Waiting int
}

// List describes the locks that are held or waited for, in no particular order.
func (t *Table) List() (list []Info) {
	for name, l := range t.locks {
		info := Info{name, l.holder(), len(l.claims)}
		if info.Token != 0 {
			info.Waiting--
		}
		if len(l.claims) != 0 {
			list = append(list, info)
		}
	}
	return list
}

// Append encodes the table.
func (t *Table) Append(b []byte) []byte {
	if t.issuer == (issuer{}) && len(t.locks) == 0 {
		return b
	}
	b = codec.PutNumber(t.issuer.append(b), uint64(len(t.locks)))
	for _, name := range slices.Sorted(maps.Keys(t.locks)) {
		l := t.locks[name]
		b = codec.PutNumber(codec.PutBytes(b, name), uint64(len(l.claims)))
		for _, c := range l.claims {
			b = c.append(codec.PutNumber(c.call.Append(b), c.ticket))
		}
		b = codec.PutNumber(b, uint64(len(l.observers)))
		for _, id := range l.observers {
			b = id.Append(b)
		}
	}
	return b
}

// Read takes up what Append wrote.
func (t *Table) Read(r *codec.Reader) {
	t.issuer = readIssuer(r)
	for range r.Count(MaxClaims) {
		name, l := string(r.Bytes(builtin.MaxName)), &lock{}
		r.Require(t.locks[name] == nil)
		for range r.Count(MaxClaims - t.counts.Claims - t.counts.Observers) {
			t.addClaim(name, l, claim{builtin.ReadCallID(r), Ticket(r.Number()), readHolder(r)})
		}
		for range r.Count(MaxClaims - t.counts.Claims - t.counts.Observers) {
			t.addObserver(name, l, builtin.ReadCallID(r))
		}
		if l.holder().Token != 0 {
			t.counts.Held++
		}
	}
}
