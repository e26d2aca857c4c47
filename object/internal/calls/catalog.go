package calls

import (
	"slices"
	"strings"

	"github.com/urgc/urgc/object/internal/precede"
	"github.com/urgc/urgc/object/internal/schedule"
)

// Op is what the scheduler knows of an operation.
type Op struct {
	Name                   string
	Conflicts              schedule.Modes // by index in the schema
	Keyed, ReadOnly, Calls bool
}

// Schema declares an object. It goes through the log, so that all members schedule by
// one table, whatever release of the program each runs.
type Schema struct {
	Name       string
	Everywhere bool
	Ops        []Op
}

// mode returns the mode that conflicts with all, and false, for an unknown name.
func (s *Schema) mode(op string) (schedule.Mode, bool) {
	for i := range s.Ops {
		if s.Ops[i].Name == op {
			return schedule.Mode(i), true
		}
	}
	return schedule.Mode(len(s.Ops)), false
}

func (s *Schema) table() (t schedule.Table) {
	unknown := schedule.Mode(len(s.Ops)).Set()
	for i, op := range s.Ops {
		if t.Conflicts = append(t.Conflicts, op.Conflicts|unknown); op.Keyed {
			t.Keyed |= schedule.Mode(i).Set()
		}
	}
	t.Conflicts = append(t.Conflicts, unknown|(unknown-1))
	return t
}

func (s *Schema) equal(other *Schema) bool {
	return s.Everywhere == other.Everywhere && slices.Equal(s.Ops, other.Ops)
}

// listing is an object that the group knows. It stays when its hosts go, as its rows do.
type listing struct {
	schema *Schema // it is replaced, and never changed
	hosts  []string
}

// direct reports whether one member alone queues the object's operations, so that
// their order needs no agreement.
func (l *listing) direct() bool { return !l.schema.Everywhere && len(l.hosts) == 1 }

// greeting is the latest hello of a member in the view.
type greeting struct {
	name    string
	nonce   Nonce
	schemas []Schema
}

// catalog says who hosts what. An era is a stretch of the log in which that stays the same.
type catalog struct {
	era     Order
	view    []string
	members []greeting // by name
	// patient holds while a member of the view may yet say hello.
	patient bool
	objects map[string]*listing
}

// rank returns -1 for a member that has not said hello.
func (c *catalog) rank(name string) int {
	return slices.IndexFunc(c.members, func(g greeting) bool { return g.name == name })
}

func (c *catalog) greeted(name string, nonce Nonce) bool {
	rank := c.rank(name)
	return rank >= 0 && c.members[rank].nonce == nonce
}

func (c *catalog) setView(names []string) {
	c.view, c.patient = slices.Clone(names), true
	c.members = slices.DeleteFunc(c.members, func(g greeting) bool { return !slices.Contains(names, g.name) })
}

// greet reports whether the hello is news.
func (c *catalog) greet(g greeting) bool {
	if c.greeted(g.name, g.nonce) || !slices.Contains(c.view, g.name) {
		return false
	}
	at, found := slices.BinarySearchFunc(c.members, g.name, func(g greeting, name string) int { return strings.Compare(g.name, name) })
	if found {
		c.members[at] = g
	} else {
		c.members = slices.Insert(c.members, at, g)
	}
	return true
}

// begin starts an era. A schema takes effect once all of the object's hosts declare it.
func (c *catalog) begin(era Order) {
	c.era, c.patient = era, c.patient && len(c.members) < len(c.view)
	type offer struct {
		schema    *Schema
		hosts     []string
		unanimous bool
	}
	offers := map[string]*offer{}
	var names []string
	for _, g := range c.members {
		for i := range g.schemas {
			s := &g.schemas[i]
			o := offers[s.Name]
			if o == nil {
				o = &offer{schema: s, unanimous: true}
				offers[s.Name], names = o, append(names, s.Name)
			}
			o.hosts, o.unanimous = append(o.hosts, g.name), o.unanimous && o.schema.equal(s)
		}
	}
	for _, l := range c.objects {
		l.hosts = nil
	}
	for _, name := range names {
		o, l := offers[name], c.objects[name]
		agreed := o.unanimous && (!o.schema.Everywhere || len(o.hosts) == len(c.members))
		if l == nil {
			if !agreed || len(c.objects) == MaxObjects {
				continue
			}
			l = &listing{schema: o.schema}
			c.objects[name] = l
		}
		// A slow member may still owe operations that all run, so Everywhere stays.
		next := Schema{name, l.schema.Everywhere || o.schema.Everywhere, o.schema.Ops}
		if agreed && !next.equal(l.schema) {
			l.schema = &next
		}
		l.hosts = o.hosts
	}
}

// route is where a leg goes. It has an op, or a failure, or else must wait for the next era.
type route struct {
	*listing
	op      *Op
	failure *Failure
}

func (c *catalog) route(leg *Leg) route {
	l, op := c.find(leg)
	switch {
	case op != nil && len(l.hosts) != 0:
		return route{listing: l, op: op}
	case c.patient:
		return route{}
	case l == nil:
		return route{failure: Fail(Unknown, "there is no object %q: check the name, and that a member hosts it, or all if it is Everywhere", leg.Object)}
	case op == nil:
		return route{failure: Fail(Unknown, "the object %q has no operation %q: list it in Ops at each of its hosts", leg.Object, leg.Op)}
	}
	return route{failure: Fail(Unreachable, "no host of %q is in the group: start one", leg.Object)}
}

func (c *catalog) find(leg *Leg) (*listing, *Op) {
	l := c.objects[leg.Object]
	if l == nil {
		return nil, nil
	}
	if mode, ok := l.schema.mode(leg.Op); ok {
		return l, &l.schema.Ops[mode]
	}
	return l, nil
}

// class is the way that a call from outside any operation takes.
type class uint8

const (
	// A transaction's operations each run at one host, and the log decides their fate.
	classTransaction class = iota
	// Every member runs it at its place in the log, so it needs no other message.
	classReplicated
	// It goes early to the object's one host, whose response is its commit.
	classDirect
)

func (c *catalog) class(call *Call) class {
	l, op := c.find(&call.Legs[0])
	switch {
	case len(call.Legs) > 1 || call.ToAll || op == nil || op.Calls:
		return classTransaction
	case l.schema.Everywhere:
		return classReplicated
	case l.direct():
		return classDirect
	}
	return classTransaction
}

// early reports whether a request can do without the total order.
func (c *catalog) early(call *Call) bool {
	l := c.objects[call.Legs[0].Object]
	return len(call.Legs) == 1 && l != nil && l.direct()
}

func (c *catalog) requestType(call *Call) precede.Type {
	var input, changes bool
	for i := range call.Legs {
		_, op := c.find(&call.Legs[i])
		input, changes = input || len(call.Legs[i].Arg) != 0, changes || op == nil || !op.ReadOnly
	}
	return precede.Request(input, changes)
}
