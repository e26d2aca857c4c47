package uic

import (
	"net"
	"net/netip"

	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/net/seed"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// network is what a member's links share, from one incarnation to the next.
type network struct {
	transport transport.Transport // the driver serves and closes it
	keys      [][32]byte          // the first seals; none if the member is insecure
	seeds     []netip.AddrPort
	seedErr   error

	sent, sendErrors uint64
	sendErr          error // the latest
}

func newNetwork(cfg *Config, t transport.Transport) network {
	n := network{transport: t}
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
	}
}

// watchSeeds keeps the link's seeds resolved until the driver stops.
func (m *memberMachine) watchSeeds(d *driver) {
	seeds, _ := seed.Parse(m.cfg.Seeds) // Open has checked them
	seed.Watch(d.running, seeds, d.transport.Info().Addr.Addr(), net.DefaultResolver.LookupNetIP, func(addrs []netip.AddrPort, err error) {
		d.do(func() {
			m.net.seeds, m.net.seedErr = addrs, err
			m.current.link.SetSeeds(addrs)
		})
	})
}

// networkStatus is what the monitor may have to warn of.
type networkStatus struct {
	seedErr, sendErr error
	silentSeeds      []netip.AddrPort
	// The members that multicasts do not reach, and those whose multicasts do not arrive.
	unicastTo, unicastFrom []string
}

func (m *memberMachine) networkStatus() networkStatus {
	inc := m.current
	s := networkStatus{seedErr: m.net.seedErr, sendErr: m.net.sendErr, silentSeeds: inc.link.SilentSeeds()}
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
