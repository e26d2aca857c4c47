package sim

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/replica"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// Node is one process: the stack, its socket, and an application.
type Node struct {
	Host   Host
	ID     wire.MemberID
	Entity *clag.Entity
	durable

	// Faults of this process alone.
	Loss       float64       // in both directions, on the LAN
	Deaf, Mute bool          // it gets nothing; nobody gets anything from it
	Slow       time.Duration // that each step takes
	SmallOnly  bool          // it gets no datagram of over 400 bytes
	// The same as Deaf and Mute, for multicasts alone.
	GroupDeaf, GroupMute bool

	w         *World
	port      uint16 // its place in w.Nodes
	moves     uint8  // of its address
	features  wire.Features
	link      *link.Link
	replica   *replica.Replica
	app       app
	early     earlyApp
	client    *Client // set in place of Entity and app
	wasZombie bool
	crashed   bool
	apart     bool
	blocked   []*Node
	barriers  []*Barrier // that have not passed
	passed    int

	socket    []arrival
	queued    int
	scratch   []byte
	busyUntil wire.Time
	wakeAt    wire.Time

	endedAt wire.Time // if it ended by itself
}

type arrival struct {
	from      *Node
	datagram  []byte
	multicast bool
}

// Start starts a process on a host. It has no memory of any before it, but for
// what a durable one finds on the disk.
func (w *World) Start(h Host) *Node {
	n := &Node{Host: h, ID: wire.MemberID(w.Rand.Uint64() | 1), w: w, port: uint16(len(w.Nodes)), wakeAt: wire.Never}
	n.app.node, n.early.node, n.drive = n, n, drive{node: n}
	n.replica = replica.New(replica.Config{Rejoin: w.Durable, HasState: w.Member.HasState, Replies: w.Member.Replies})
	if w.Durable {
		n.Disk = w.freeDisk(h)
		n.openDisk()
	} else {
		n.boot(nil)
	}
	w.Nodes = append(w.Nodes, n)
	w.sow(n)
	return n
}

// boot starts an incarnation. Found is nil unless it has a log.
func (n *Node) boot(found *wal.Found) replica.Start {
	w := n.w
	if n.Entity == nil {
		n.features = w.featuresOf(n.Host, found)
	}
	n.link = link.New(n.linkConfig())
	member := w.Member
	member.Self, member.NewGroup = wire.Member{ID: n.ID, Name: n.Host.Name()}, wire.GroupID(w.Rand.Uint64()|1)
	member.Paths, member.Outlet, member.AddressOf, member.Disk = n.link, n.link, n.link.Address, n.log
	member.Founders, member.Features, member.HintUpgrade = n.replica.Founders(member.Founders), n.features, n.link.HintUpgrade
	member.CheckPort = n.checkPort
	n.early.configure(&member)
	n.Entity = clag.New(w.now, member, &n.app)
	w.Tracef("%v starts", n)
	n.wakeBy(w.now)
	return n.replica.Begin(n.ID, n.Entity, found)
}

func (n *Node) linkConfig() link.Config {
	w := n.w
	cfg := link.Config{
		Cluster: "sim", Self: n.ID, Run: w.Rand.Uint32(), Counter: w.Rand.Uint64(),
		MaxDatagram: n.ceiling(), Send: n.transmit, Addr: n.addr(), NoMulticast: n.w.NoMulticast,
	}
	if n.probes() {
		cfg.Info, cfg.SendRoom = n.info, n.sendRoom
	}
	if w.Encrypted {
		// Keys roll many times in a run, and so in the midst of every kind of fault.
		cfg.Key, cfg.SealLimit = &w.key, 16<<(cfg.Run%8)
	}
	return cfg
}

func (n *Node) String() string {
	if n.client != nil {
		return fmt.Sprintf("c%d", n.port-clientPorts)
	}
	return fmt.Sprintf("%s.%d", n.Host.Name(), n.port)
}

func (n *Node) addr() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, n.moves, 1}), n.port)
}

// Move gives the process another address. What is sent to the old one is lost.
func (n *Node) Move() { n.moves++ }

// Alive reports whether the process has neither crashed nor ended.
func (n *Node) Alive() bool { return !n.crashed && (n.client != nil || n.Entity.Err() == nil) }

// Status is what the process knows.
func (n *Node) Status() clag.Status { return n.Entity.Status(n.w.now) }

// Crash stops the process for good.
func (n *Node) Crash() {
	n.crashed = true
	n.haltDisk()
	n.w.Tracef("%v crashes", n)
}

// Pause stops the process for d, while its socket fills. Zero ends a pause.
func (n *Node) Pause(d time.Duration) {
	n.busyUntil, n.wakeAt = n.w.now+d, wire.Never
	n.wakeBy(n.busyUntil)
	n.w.Tracef("%v pauses for %v", n, d)
}

// Leave starts a graceful leave.
func (n *Node) Leave() {
	n.app.leaving = true
	n.Entity.Leave()
	n.wakeBy(n.w.now)
	n.w.Tracef("%v leaves", n)
}

// Force is the operator's action on a survivor.
func (n *Node) Force() error {
	id, old := wire.GroupID(n.w.Rand.Uint64()|1), n.Entity.Group()
	if err := n.Entity.Force(n.w.now, id); err != nil {
		return err
	}
	fork, err := n.History().Fork(n.process())
	if n.w.Fail(err); err != nil {
		return err
	}
	n.app.group = &group{id: id, history: fork, replaces: old}
	n.w.groups = append(n.w.groups, n.app.group)
	n.wakeBy(n.w.now)
	n.w.Tracef("%v starts a new group", n)
	return nil
}

func (n *Node) transmit(packets []transport.Packet) {
	for _, p := range packets {
		var to *Node
		if !p.Group {
			if to = n.w.at(p.Addr); to != nil && to.addr() != p.Addr {
				continue
			}
		}
		for datagram := range p.Datagrams {
			if len(datagram) > n.w.MaxDatagram {
				n.w.Fail(fmt.Errorf("%v sent a datagram of %d bytes", n, len(datagram)))
			}
			if len(datagram) <= n.ceiling() {
				n.w.carry(n, to, bytes.Clone(datagram))
			}
		}
	}
}

func (n *Node) arrive(from *Node, datagram []byte, multicast bool) {
	if multicast && n.GroupDeaf || len(datagram) > n.w.Carries(from, n, multicast) {
		return
	}
	if !n.Alive() || n.Deaf || from.Mute || n.apart != from.apart || slices.Contains(n.blocked, from) ||
		n.SmallOnly && len(datagram) > 400 || n.queued+len(datagram) > n.w.Member.ReceiveBuffer {
		return
	}
	n.socket, n.queued = append(n.socket, arrival{from, datagram, multicast}), n.queued+len(datagram)
	n.wakeBy(n.w.now)
}

// wakeBy has the process step at t, or as soon after as it can.
func (n *Node) wakeBy(t wire.Time) {
	if t = max(t, n.busyUntil, n.w.now); t < n.wakeAt {
		n.wakeAt = t
		n.w.agenda.push(item{at: t, node: n})
	}
}

func (n *Node) wake(at wire.Time) {
	if at != n.wakeAt || !n.Alive() {
		return
	}
	w := n.w
	n.wakeAt, n.busyUntil = wire.Never, w.now+n.Slow
	for _, a := range n.socket {
		n.scratch = append(n.scratch[:0], a.datagram...)
		if frame, ok := n.link.OpenVia(w.now, a.from.addr(), a.multicast, n.scratch); ok && n.client != nil {
			n.client.CL.Receive(w.now, frame.From, a.from.addr(), frame.Group, frame.Bytes)
		} else if ok {
			n.Entity.Receive(w.now, frame.From, frame.Group, frame.Bytes)
		}
	}
	n.socket, n.queued = n.socket[:0], 0
	if n.client != nil {
		n.wakeBy(n.client.step())
		n.wakeBy(n.link.StepPaths(w.now))
		return
	}
	n.wakeBy(n.link.Step(w.now, n.Entity.Audience()))
	if twin, ok := n.link.Twin(); ok {
		n.Entity.YieldTo(twin)
	}
	if n.wakeBy(n.Entity.Step(w.now)); n.app.endStep() {
		n.wakeBy(w.now)
	}
	n.runDisk()
	n.checkVoters()
	n.passBarriers()
	n.answerReads()
	if err := n.Entity.Err(); err != nil {
		n.endedAt = w.now
		w.Tracef("%v ends: %v", n, err)
		w.Fail(n.app.checkEnd(err))
		n.early.judge(err)
		n.afterEnd(err)
	}
}
