package uic

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/net/seed"
	"github.com/urgc/urgc/internal/net/udp"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// network is what a member's links share, from one incarnation to the next.
type network struct {
	transport  transport.Transport // the driver serves and closes it
	host       host
	keys       [][32]byte // the first seals; none if the member is insecure
	seeds      []netip.AddrPort
	seedErr    error
	portChecks portChecks

	sent, sendErrors uint64
	sendErr          error // the latest
	refusals         refusals
}

func newNetwork(cfg *Config, t transport.Transport) network {
	n := network{transport: t, host: hostOf(t), portChecks: make(portChecks, wire.MaxMembers)}
	if !cfg.Insecure {
		n.keys, _ = keyRing(cfg.Key, cfg.AcceptKeys) // settle has checked them
	}
	return n
}

// newLink adds the keys, if there are any, and what must be random.
func newLink(keys [][32]byte, cfg link.Config) *link.Link {
	cfg.Run, cfg.Counter = uint32(random[uint64]()), random[uint64]()
	if len(keys) == 0 {
		return link.New(cfg)
	}
	cfg.Key = &keys[0]
	l := link.New(cfg)
	l.SetKeys(keys)
	return l
}

func (n *network) newLink(cfg *Config, self wire.MemberID) *link.Link {
	info := n.transport.Info()
	if n.host.udp != nil {
		info.Addr = netip.AddrPort{} // it can change, so the host keeps it out of the seeds
	}
	l := newLink(n.keys, link.Config{
		Cluster: cfg.Cluster, Self: self, MaxDatagram: info.MaxDatagram, Send: n.send, Addr: info.Addr, NoMulticast: cfg.NoMulticast,
		Info: n.transport.Info, SendRoom: sendRoomOf(n.transport),
	})
	l.SetSeeds(n.seeds)
	return l
}

func (n *network) send(packets []transport.Packet) {
	for i := range packets {
		for range packets[i].Datagrams {
			n.sent++
		}
	}
	if err := n.transport.Send(packets); err != nil {
		n.sendErrors++
		n.sendErr = err
		n.refusals.note(err)
	}
}

// watchSeeds keeps the link's seeds resolved until the driver stops.
func (m *memberMachine) watchSeeds(d *driver) {
	seeds, _ := seed.Parse(m.cfg.Seeds) // Open has checked them
	seed.Watch(d.running, seeds, d.transport.Info().Addr.Addr(), net.DefaultResolver.LookupNetIP, func(addrs []netip.AddrPort, err error) {
		d.do(func() {
			m.net.seedErr = err
			m.setSeeds(m.net.host.aim(addrs))
		})
	})
}

func (m *memberMachine) setSeeds(addrs []netip.AddrPort) {
	if !slices.Equal(addrs, m.net.seeds) {
		m.net.seeds = addrs
		m.current.link.SetSeeds(addrs)
	}
}

// followHost passes on the host's changes until the driver stops.
func (m *memberMachine) followHost(d *driver) {
	m.net.host.follow(d, func(c udp.Change) {
		if m.setSeeds(m.net.host.udp.Seeds()); c.What != "" {
			m.notes.add(note{kind: noteNetwork, change: &c})
		}
	})
}

// networkProblems are what may keep this member from others, or a client from it.
// Strangers on the address are no concern of a member that misses nobody.
func (m *memberMachine) networkProblems(s *Status) []networkProblem {
	l, now := m.current.link, m.clock.now()
	misses := !s.Majority || len(s.Missing) != 0
	found := m.net.host.problems(misses)
	if m.net.host.ready() { // or else every send is refused, and the cause is known
		found = append(found, m.net.refusals.problems()...)
	}
	if misses {
		found = append(found, strangerProblems(now, l)...)
	}
	if silent := l.SilentSeeds(); len(silent) != 0 && len(s.View.Members) == 0 {
		found = append(found, networkProblem{"no member answers at these seeds: check that one listens there, and the firewalls", fmt.Sprint(silent)})
	}
	if !s.Majority || s.Disk.Resuming {
		l.ExcuseSeekers()
	} else if clients := l.Strangers(now, link.Seeking); len(clients) != 0 {
		found = append(found, networkProblem{"clients keep asking for the group, and do not hear the answer", fmt.Sprintf(
			"let UDP from port %d of this host in through the firewalls of %v", m.net.transport.Info().Addr.Port(), clients)})
	}
	return found
}

// describeNetwork completes a status.
func (m *memberMachine) describeNetwork(s *Status) {
	s.Listening = m.net.host.listening()
	for _, p := range m.networkProblems(s) {
		s.NetworkProblems = append(s.NetworkProblems, p.String())
	}
	if m.net.seedErr != nil {
		s.NetworkProblems = append(s.NetworkProblems, "cannot resolve a seed: "+m.net.seedErr.Error())
	}
}

// networkStatus is what the monitor may have to warn of.
type networkStatus struct {
	seedErr, sendErr error
	problems         []networkProblem
	// The members that multicasts do not reach, and those whose multicasts do not arrive.
	unicastTo, unicastFrom []string
}

func (m *memberMachine) networkStatus(status *Status) networkStatus {
	inc := m.current
	s := networkStatus{seedErr: m.net.seedErr, sendErr: m.net.sendErr, problems: m.networkProblems(status)}
	for _, member := range inc.entity.Audience() {
		reach := inc.link.Reach(member.ID)
		if !reach.To {
			s.unicastTo = append(s.unicastTo, member.Name)
		}
		if !reach.From {
			s.unicastFrom = append(s.unicastFrom, member.Name)
		}
	}
	return s
}
