// Package sim runs the production state machines and codec in virtual time, under
// faults that one seed decides, and checks every delivery.
package sim

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/wire"
)

// Options describe a world.
type Options struct {
	Seed     uint64
	Founders int
	// Member holds the settings of every member. The world fills in who it is.
	Member      clag.Config
	MaxDatagram int // 1472 if zero
	Encrypted   bool
	// Ordered lists the hosts that do not opt in, though Member.Early is set.
	Ordered []Host
	// Seeded gives each process the addresses of some others.
	Seeded bool
	// NoMulticast tells the processes to use none.
	NoMulticast bool
	// NoProbes has every process take the size of its paths for granted.
	NoProbes bool
	// SnapshotTakes is how long an application needs to write its state.
	SnapshotTakes time.Duration
	SnapshotFails float64 // the chance that it cannot
	Storage
	Releases
	// Network carries the datagrams. If it is nil, World.LAN does.
	Network Network
	// Trace, if set, gets a line for each fault, frame and delivery.
	Trace io.Writer
	// Refuses, if set, says whether a process's host refuses a check of its port.
	Refuses func(*Node) bool
}

// Host is a place on the network, and a name. Processes come and go on it.
type Host int

// Name is the name of the members on the host. Names sort as hosts do.
func (h Host) Name() string { return fmt.Sprintf("m%02d", int(h)) }

// World is processes, a network and a clock.
type World struct {
	Options
	Rand *rand.Rand
	LAN  *LAN
	// GroupDown loses every multicast.
	GroupDown bool
	// Nodes is every process so far, dead ones included.
	Nodes []*Node
	// Clients is every process outside the group.
	Clients []*Client
	// OnFrame, if set, sees each frame as it is sent, and drops it by returning
	// false. To is nil for the group.
	OnFrame func(from, to *Node, frame []byte) bool
	// OnDeliver, if set, sees each delivery.
	OnDeliver func(n *Node, d *check.Delivery)

	now        wire.Time
	agenda     agenda
	sends      check.Sends
	earlySends check.EarlySends
	groups     []*group
	saved      [][]sessions.Saved
	disks      map[Host]*Disk
	copies     copies
	narrows    narrows
	key        [32]byte
	err        error

	clientFeatures wire.Features // of those that dial from now on

	keepsVotes   bool   // every founder has had absent voters switched on in the first view
	removed      []Host // by the operator
	expectTooOld bool   // a script has sent what no member can read

	// announced also has the groups that never delivered, which a client may have met.
	announced []wire.GroupID

	multicasting bool // the datagram that Network is being given is for the group
}

// group is what the checker knows of one group identity.
type group struct {
	id       wire.GroupID
	history  *check.History
	founders []*Node
	cancels  map[wire.Order]wire.Order // by request, the event that each follows
	replaces wire.GroupID              // by a force
	rivals   []*group                  // had a living founder when this one was founded
}

// New returns a world whose founders have just started.
func New(o Options) *World {
	w := &World{Options: o, Rand: rand.New(rand.NewPCG(o.Seed, 0x75726763))}
	w.LAN = &LAN{Delay: 50 * time.Microsecond}
	if w.Network == nil {
		w.Network = w.LAN
	}
	if w.MaxDatagram == 0 {
		w.MaxDatagram = 1472
	}
	if w.Member.ReceiveBuffer == 0 {
		w.Member.ReceiveBuffer = 1 << 20
	}
	binary.BigEndian.PutUint64(w.key[:], o.Seed)
	w.Member.Founders, w.Member.Release = nil, "sim"
	for h := range Host(o.Founders) {
		w.Member.Founders = append(w.Member.Founders, h.Name())
	}
	for h := range Host(o.Founders) {
		w.Start(h)
	}
	return w
}

// Now is the virtual time.
func (w *World) Now() wire.Time { return w.now }

// Err is the first violation of a guarantee, or nil. It stops the world.
func (w *World) Err() error { return w.err }

// Fail records a violation.
func (w *World) Fail(err error) {
	if w.err == nil && err != nil {
		w.err = fmt.Errorf("seed %d at %v: %w", w.Seed, w.now, err)
	}
}

// After runs do when d has passed.
func (w *World) After(d time.Duration, do func()) { w.agenda.push(item{at: w.now + d, do: do}) }

// Run lets d pass.
func (w *World) Run(d time.Duration) {
	end := w.now + d
	// Work that takes no virtual time must end too.
	const maxAtOnce = 1 << 18
	for atOnce := 0; w.err == nil && w.agenda.next() <= end; atOnce++ {
		it := w.agenda.pop()
		if it.at > w.now {
			w.now, atOnce = it.at, 0
		}
		switch {
		case atOnce > maxAtOnce:
			w.Fail(fmt.Errorf("progress: %d steps took no time", atOnce))
		case len(w.agenda.items) > maxAtOnce:
			w.Fail(fmt.Errorf("bounds: a storm of %d datagrams", len(w.agenda.items)))
		case it.do != nil:
			it.do()
		case it.datagram != nil:
			it.node.arrive(it.from, it.datagram, it.multicast)
		default:
			it.node.wake(it.at)
		}
	}
	if w.err == nil {
		w.now = end
	}
}

// RunUntil lets time pass until done holds, for at most limit, and reports
// whether it does. It looks less often the longer it has waited.
func (w *World) RunUntil(limit time.Duration, done func() bool) bool {
	for start := w.now; w.err == nil && !done(); w.Run(100*time.Microsecond + (w.now-start)/16) {
		if w.now-start >= limit {
			return false
		}
	}
	return w.err == nil
}

// Live returns the processes that have neither crashed nor ended.
func (w *World) Live() []*Node {
	return slices.DeleteFunc(slices.Clone(w.Nodes), func(n *Node) bool { return !n.Alive() })
}

func (w *World) node(id wire.MemberID) *Node {
	for _, n := range w.Nodes {
		if n.ID == id {
			return n
		}
	}
	for _, c := range w.Clients {
		if c.ID == id {
			return c.Node
		}
	}
	return nil
}

func (w *World) group(id wire.GroupID) *group {
	for _, g := range w.groups {
		if g.id == id {
			return g
		}
	}
	g := &group{id: id, history: check.NewHistory(&w.sends)}
	for _, other := range w.groups {
		if slices.ContainsFunc(other.founders, w.bars) {
			g.rivals = append(g.rivals, other)
		}
	}
	w.groups = append(w.groups, g)
	return g
}

// bars reports whether a founder makes a second founding impossible: it lives, and
// no other process has taken its name. The call of one that was refused outlives it.
func (w *World) bars(founder *Node) bool {
	return founder.Alive() && !slices.ContainsFunc(w.Nodes, func(n *Node) bool {
		refused := errors.Is(n.Entity.Err(), clag.ErrNameTaken) && w.now-n.endedAt < time.Second
		return n != founder && n.Host == founder.Host && (n.Alive() || refused)
	})
}

// Tracef adds a line to the trace.
func (w *World) Tracef(format string, args ...any) {
	if w.Trace != nil {
		_, _ = fmt.Fprintf(w.Trace, "%12.6f %s\n", w.now.Seconds(), fmt.Sprintf(format, args...)) // only an aid
	}
}
