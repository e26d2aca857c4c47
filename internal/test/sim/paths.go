package sim

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// Anywhere stands for every host in a Narrow.
const Anywhere Host = -1

// Narrow is a stretch of the network that silently drops datagrams above a size.
type Narrow struct {
	From, To      Host
	OnlyMulticast bool
	Size          int
}

// narrows is where the network carries less than World.MaxDatagram. It belongs to hosts,
// and so outlasts their processes.
type narrows struct {
	paths      []Narrow
	interfaces map[Host]int
}

// Place is the host of a process. Each client has one of its own.
func (n *Node) Place() Host {
	if n.port >= clientPorts {
		return Host(n.port)
	}
	return n.Host
}

// probes is false for a process that plays the first release.
func (n *Node) probes() bool {
	return !n.w.NoProbes && (n.port >= clientPorts || n.features == n.w.Member.Features)
}

func (n *Node) ceiling() int { return cmp.Or(n.w.narrows.interfaces[n.Place()], n.w.MaxDatagram) }

// SendQueues is a Network whose hosts have send buffers.
type SendQueues interface {
	// SendBuffer gives the size of a process's buffer, and how much of it is free.
	SendBuffer(n *Node) (size, free int)
}

func (n *Node) info() transport.Info {
	info := transport.Info{MaxDatagram: n.ceiling()}
	if queues, ok := n.w.Network.(SendQueues); ok {
		info.SendBuffer, _ = queues.SendBuffer(n)
	}
	return info
}

func (n *Node) sendRoom() (free int) {
	if queues, ok := n.w.Network.(SendQueues); ok {
		_, free = queues.SendBuffer(n)
	}
	return free
}

// PathSize is the largest datagram that n sends to another process, or with nil to everyone.
func (n *Node) PathSize(to *Node) int {
	if to == nil {
		return n.link.PathSize(wire.Everyone)
	}
	return n.link.PathSize(to.ID)
}

// SetInterface changes the largest datagram that a host sends and takes. Its processes can see that.
func (w *World) SetInterface(h Host, size int) {
	if w.narrows.interfaces == nil {
		w.narrows.interfaces = map[Host]int{}
	}
	w.narrows.interfaces[h] = size
	w.Tracef("the interface of host %d carries %d bytes", h, size)
}

// Narrow adds a narrow stretch, of which nobody is told.
func (w *World) Narrow(n Narrow) {
	w.narrows.paths = append(w.narrows.paths, n)
	w.Tracef("narrow %+v", n)
}

// Tunnel narrows every way to and from a host.
func (w *World) Tunnel(h Host, size int) {
	w.Narrow(Narrow{From: h, To: Anywhere, Size: size})
	w.Narrow(Narrow{From: Anywhere, To: h, Size: size})
}

// Widen removes every narrow stretch, and puts the interfaces back.
func (w *World) Widen() {
	w.narrows = narrows{}
	w.Tracef("every path is wide")
}

// Carries is the largest datagram that gets from one process to another.
func (w *World) Carries(from, to *Node, multicast bool) int {
	size := min(from.ceiling(), to.ceiling())
	for _, n := range w.narrows.paths {
		if (n.From == Anywhere || n.From == from.Place()) && (n.To == Anywhere || n.To == to.Place()) && (multicast || !n.OnlyMulticast) {
			size = min(size, n.Size)
		}
	}
	return size
}

// surveyor changes the sizes of paths during a storm. It has a stream of chances to
// itself, so it takes no draw from the other faults.
type surveyor struct {
	*storm
	chance *rand.Rand
	done   bool
}

// addSurveyor gives one run in three, or this one, paths of different sizes.
func (s *storm) addSurveyor(always, churn bool) *surveyor {
	v := &surveyor{storm: s, chance: rand.New(rand.NewPCG(s.Seed, 0x6d7475))}
	// The first release cannot live with them, and a gentle storm excuses no suicide.
	if v.chance.IntN(3) != 0 && !always || s.NoProbes || s.MaxDatagram == link.MinDatagram || s.gentle && s.First != nil {
		return v
	}
	s.tally["had narrow paths"]++
	for range v.chance.IntN(4) {
		v.change()
	}
	pace := pick(v.chance, 30*ms, 300*ms, 3*time.Second)
	if churn {
		pace = pick(v.chance, 2*ms, 10*ms, 30*ms)
	}
	var next func()
	next = func() {
		s.After(time.Duration(v.chance.Int64N(int64(2*pace))), func() {
			if !v.done {
				v.change()
				next()
			}
		})
	}
	next()
	return v
}

func (v *surveyor) host() Host {
	if len(v.Clients) != 0 && v.chance.IntN(3) == 0 {
		return pick(v.chance, v.Clients...).Place()
	}
	return Host(v.chance.IntN(int(v.hosts) + 1))
}

func (v *surveyor) change() {
	odd := link.MinDatagram + v.chance.IntN(v.MaxDatagram-link.MinDatagram)
	size := min(pick(v.chance, link.MinDatagram, 1232, 1372, 1472, odd, odd), v.MaxDatagram)
	switch kind := v.chance.IntN(8); {
	case kind == 0 || len(v.narrows.paths) > 8:
		v.Widen()
	case kind <= 2:
		v.SetInterface(v.host(), size)
	case kind == 3:
		v.Tunnel(v.host(), size)
	default:
		from, to := pick(v.chance, v.host(), Anywhere), pick(v.chance, v.host(), v.host(), Anywhere)
		v.Narrow(Narrow{From: from, To: to, OnlyMulticast: kind == 4, Size: size})
	}
}

// stop leaves the paths as they are, for the group to finish over, unless the first release may take part.
func (v *surveyor) stop() {
	if v.done = true; v.First != nil {
		v.Widen()
	}
}

// judge requires that a group which has finished comes to use, between each two
// members, all that their path carries. That takes long, so few runs try it.
func (v *surveyor) judge() {
	if v.tally["had narrow paths"] == 0 || v.tally["finished"] == 0 || v.Seed%4 != 1 || v.Err() != nil {
		return
	}
	members := slices.DeleteFunc(v.Live(), func(n *Node) bool { return !n.probes() || n.Deaf || n.Mute || !n.Entity.HasMajority() })
	for _, n := range members {
		n.Send(3 * v.MaxDatagram)
	}
	var wrong error
	if !v.RunUntil(finishWithin, func() bool {
		for _, from := range members {
			for _, to := range members {
				// A path that shrank and is not used since stays unnoticed, and does no harm.
				if size := from.PathSize(to); from != to && from.Alive() && to.Alive() && from.link.Hears(to.ID) && size < v.Carries(from, to, false) {
					wrong = fmt.Errorf("paths: %v sends %v datagrams of %d bytes, where %d arrive", from, to, size, v.Carries(from, to, false))
					return false
				}
			}
		}
		return true
	}) {
		v.Fail(wrong)
	}
}
