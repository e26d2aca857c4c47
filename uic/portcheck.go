package uic

import (
	"net/netip"

	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/wire"
)

// portChecks asks the hosts of silent members whether their processes have ended.
type portChecks chan portCheck

type portCheck struct {
	member wire.MemberID
	addr   netip.AddrPort
}

// through gives the entity its way to ask. It asks again if a check is dropped.
func (c portChecks) through(l *link.Link) func(wire.MemberID) {
	return func(member wire.MemberID) {
		if addr := l.Address(member); addr.IsValid() {
			select {
			case c <- portCheck{member, addr}:
			default:
			}
		}
	}
}

// checkPorts runs the checks until the driver stops. Only UDP has ports.
func (m *memberMachine) checkPorts(d *driver) {
	for m.net.host.udp != nil {
		select {
		case <-d.done:
			return
		case c := <-m.net.portChecks:
			if m.net.host.udp.Refuses(c.addr, []byte(link.PortCheck)) {
				d.doAndStep(func() { m.current.entity.PortClosed(d.now(), c.member) })
			}
		}
	}
}
