package paper

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/deflect"
	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/test/meshsim"
	"github.com/urgc/urgc/internal/test/sim"
	"github.com/urgc/urgc/internal/wire"
)

type network string

const (
	lan  network = "LAN"
	mesh network = "mesh"
)

var networks = []network{lan, mesh}

// The paper's settings, and ours where it has none.
const (
	paperMembers = 10
	paperK       = 2
	paperLoss    = 1.0 / 500
	// paperSlot is 400 bits at 1 Gbit/s.
	paperSlot = 400 * time.Nanosecond
	// paperHop is what its round trip of 79 us implies, and fiberHop what light
	// needs for its 1 km.
	paperHop = 1200 * time.Nanosecond
	fiberHop = 5 * time.Microsecond

	payloadBytes = 8
	// grace outlasts a recovery that needs a timeout or two, and little more,
	// since with k = 2 a crash stalls the group that long.
	grace        = 10 * time.Millisecond
	excludeAfter = 20 * time.Millisecond
	// runLimit bounds any wait, in virtual time.
	runLimit = time.Minute
)

// setup describes a group. A zero field takes the paper's setting.
type setup struct {
	network   network
	members   int
	h, k      int
	grace     time.Duration
	hop       time.Duration
	encrypted bool
	seed      uint64
}

// trial is a founded group with a meter on it.
type trial struct {
	*sim.World
	mesh *meshsim.Network // nil on the LAN
	tap  *tap
	meter
	before uint64 // the events ordered before the meter started

	unconfirmed map[*sim.Node][]sending
	// onConfirm, if set, is called when a message reaches its own sender.
	onConfirm func()
}

type sending struct {
	at        time.Duration
	decisions int
}

// meter is what a trial has seen since its group was founded. Messages are
// counted as the paper does: a multicast is one for each other member of the view.
type meter struct {
	plain      int // requests and decisions, as in a subrun with no fault
	extra      int // all else but the first copy of a payload
	packets    int // requests, decisions and holds, a multicast being one
	decidedAt  []time.Duration
	confirmed  int
	waited     time.Duration // by all confirmed messages together
	waitedFor  int           // the same, in decisions
	historyLag uint64        // the most events that a live member was behind
	sentUpTo   map[wire.MemberID]wire.Seq
}

func newTrial(s setup) (*trial, error) {
	t := &trial{tap: &tap{}, unconfirmed: map[*sim.Node][]sending{}}
	members := cmp.Or(s.members, paperMembers)
	t.World = sim.New(sim.Options{
		Seed: s.seed, Founders: members, Encrypted: s.encrypted, Network: t.tap,
		Member: clag.Config{
			H: cmp.Or(s.h, 1), K: cmp.Or(s.k, paperK), Unpacked: true,
			Grace: cmp.Or(s.grace, grace), ExcludeAfter: excludeAfter,
		},
	})
	if err := t.await("found the group", t.allDone); err != nil {
		return nil, err
	}
	t.Run(10 * time.Millisecond) // for the founding's last words
	// The group moves to the mesh only now, so that founding is in none of its
	// counts. One message then teaches it the routes.
	if s.network == mesh {
		if err := t.layMesh(members, cmp.Or(s.hop, paperHop)); err != nil {
			return nil, err
		}
		t.Nodes[0].Send(payloadBytes)
		if err := t.await("move to the mesh", t.allDone); err != nil {
			return nil, err
		}
		t.Run(10 * time.Millisecond)
	}
	t.before = t.Nodes[0].Order()
	t.sentUpTo = map[wire.MemberID]wire.Seq{}
	t.OnFrame, t.OnDeliver = t.count, t.deliver
	return t, t.Err()
}

// layMesh puts the members on random nodes of the paper's 10 x 10 grid.
func (t *trial) layMesh(members int, hop time.Duration) (err error) {
	grid := deflect.Grid{Width: 10, Height: 10}
	var places []deflect.Node
	// The places must not shift with what else draws from the world's seed.
	for _, n := range rand.New(rand.NewPCG(t.Seed, 0)).Perm(grid.Nodes())[:members] {
		places = append(places, deflect.Node(n))
	}
	slots := hop / paperSlot
	t.mesh, err = meshsim.NewNetwork(meshsim.Config{
		Switch: deflect.Config{Grid: grid, Seed: t.Seed, Queue: 4096}, Slot: hop / slots, HopSlots: int(slots),
	}, places)
	t.tap.mesh = t.mesh
	return err
}

func (t *trial) await(goal string, done func() bool) error {
	if t.RunUntil(runLimit, done) {
		return nil
	}
	return cmp.Or(t.Err(), fmt.Errorf("seed %d: %d members did not %s in %v", t.Seed, t.Founders, goal, runLimit))
}

func (t *trial) allDone() bool {
	return !slices.ContainsFunc(t.Nodes, func(n *sim.Node) bool { return sound(n) && !n.Done() })
}

// sound is false for a member that has crashed, or has lost its place.
func sound(n *sim.Node) bool { return n.Alive() && n.Entity.Suicide() == nil }

func (t *trial) count(from, to *sim.Node, frame []byte) bool {
	copies := 1
	if view := from.Entity.View(); to == nil && view != nil {
		copies = view.Size() - 1
	}
	var data wire.Data
	var request wire.Report
	kind := wire.KindOf(frame)
	switch {
	case kind == wire.KindData && data.Decode(frame) == nil && data.Source == from.ID && data.Seq > t.sentUpTo[from.ID]:
		t.sentUpTo[from.ID] = data.Seq
	case kind == wire.KindDecision:
		t.plain += copies
		t.decidedAt = append(t.decidedAt, t.Now())
	case kind == wire.KindRequest && to != nil && request.Decode(frame) == nil && !request.NACK:
		t.plain++
	default:
		t.extra += copies
	}
	if kind == wire.KindRequest || kind == wire.KindDecision || kind == wire.KindHold {
		t.packets++
	}
	return true
}

func (t *trial) deliver(n *sim.Node, d *check.Delivery) {
	if d.From != check.Process(n.ID) {
		if d.Order == n.History().Len() {
			t.noteLag(d.Order)
		}
		return
	}
	t.noteLag(d.Order)
	sent := t.unconfirmed[n][0]
	t.unconfirmed[n] = t.unconfirmed[n][1:]
	t.confirmed++
	t.waited += t.Now() - sent.at
	t.waitedFor += len(t.decidedAt) - sent.decisions
	if t.onConfirm != nil {
		t.After(0, t.onConfirm)
	}
}

func (t *trial) noteLag(latest uint64) {
	for _, n := range t.Nodes {
		if sound(n) && n.Order() < latest {
			t.historyLag = max(t.historyLag, latest-n.Order())
		}
	}
}

// send has a random member send one message.
func (t *trial) send() {
	for _, i := range t.Rand.Perm(len(t.Nodes)) {
		if n := t.Nodes[i]; sound(n) && n.Send(payloadBytes) {
			t.unconfirmed[n] = append(t.unconfirmed[n], sending{t.Now(), len(t.decidedAt)})
			return
		}
	}
}

// coordinator returns whose turn it is, or with later > 0 whose turn comes then.
func (t *trial) coordinator(later int) *sim.Node {
	var latest clag.Status
	for _, n := range t.Live() {
		if s := n.Status(); s.View != nil && (latest.View == nil || cmp.Or(cmp.Compare(s.View.Number, latest.View.Number), cmp.Compare(s.Subrun, latest.Subrun)) > 0) {
			latest = s
		}
	}
	for s := latest.Subrun; ; s++ {
		id := latest.View.Members[latest.View.Coordinator(s)].ID
		if n := t.Nodes[slices.IndexFunc(t.Nodes, func(n *sim.Node) bool { return n.ID == id })]; n.Alive() {
			if later--; later < 0 {
				return n
			}
		}
	}
}

// tap is the network of a trial. It shows each datagram leave and arrive.
type tap struct {
	mesh     *meshsim.Network
	onSend   func(from *sim.Node, datagram []byte)
	onArrive func(to *sim.Node, datagram []byte) // on the LAN, blind to loss
}

func (p *tap) Carry(w *sim.World, from, to *sim.Node, datagram []byte) {
	if p.onSend != nil {
		p.onSend(from, datagram)
	}
	if p.mesh != nil {
		p.mesh.OnArrive = p.onArrive
		p.mesh.Carry(w, from, to, datagram)
		return
	}
	for _, n := range w.Nodes {
		if p.onArrive != nil && (n == to || to == nil && n != from) {
			w.After(w.LAN.Delay, func() { p.onArrive(n, datagram) })
		}
	}
	w.LAN.Carry(w, from, to, datagram)
}
