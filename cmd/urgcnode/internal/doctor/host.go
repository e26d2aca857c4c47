package doctor

import (
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/net/seed"
	"github.com/urgc/urgc/internal/net/udp"
	"github.com/urgc/urgc/uic/transport"
)

// maxChanges bounds the changes of the host that are reported, and that prolong the exam.
const maxChanges = 8

// network is a transport that knows its host, as udp.Transport does.
type network interface {
	transport.Transport
	Site() udp.Site
	Changes() <-chan udp.Change
	Aim(seeds []netip.AddrPort)
	Seeds() []netip.AddrPort
	IsLocal(addr netip.Addr) bool
}

// memberPorts are those that a member with these settings would try, unless it takes any.
func (c *Config) memberPorts() []uint16 {
	if c.Network.Listen.IsValid() {
		return slices.DeleteFunc([]uint16{c.Network.Listen.Port()}, func(port uint16) bool { return port == 0 })
	}
	ports, _ := seed.Ports(c.Seeds)
	return ports
}

// open takes the member's port, so that the doctor meets the firewalls as a member
// would. If a member has it, the group's port is the next most likely to be open.
func (c *Config) open() (*udp.Transport, error) {
	config := c.Network
	config.Seeds = seed.Addresses(c.Seeds)
	if config.Ports = c.memberPorts(); len(config.Ports) != 0 {
		config.Ports = append(config.Ports, config.Group.Port())
		config.Listen = netip.AddrPortFrom(config.Listen.Addr(), 0)
	}
	return udp.Open(config)
}

// neighbour is the address of whatever holds the member's port on this host, if the doctor does not.
func (e *exam) neighbour() (netip.AddrPort, bool) {
	own, ports := e.network.Info().Addr, e.memberPorts()
	if len(ports) == 0 || own.Port() == ports[0] || own.Port() == 0 || own.Addr().IsUnspecified() {
		return netip.AddrPort{}, false
	}
	return netip.AddrPortFrom(own.Addr(), ports[0]), true
}

// followHost notes what has changed. The exam starts its wait again, so that it
// judges the network as it has become.
func (e *exam) followHost() {
	for {
		select {
		case c := <-e.network.Changes():
			if c.What != "" && len(e.changes) < maxChanges {
				e.changes, e.newAt = append(e.changes, c.What), time.Now()
			}
		default:
			e.seeds = e.network.Seeds()
			return
		}
	}
}
