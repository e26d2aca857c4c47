package udp

import (
	"errors"
	"net"
	"net/netip"
	"syscall"
	"time"
)

// refusalWait is how long a host on the same LAN may take to refuse a datagram.
const refusalWait = 20 * time.Millisecond

// Refuses sends a datagram, and reports whether the host answers that nothing listens
// at that port. Only a connected socket is told, so each call opens one.
func (t *Transport) Refuses(to netip.AddrPort, datagram []byte) bool {
	own := t.Info().Addr.Addr()
	if !own.IsValid() || own.IsUnspecified() {
		return false
	}
	conn, err := net.DialUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(own, 0)), net.UDPAddrFromAddrPort(to))
	if err != nil {
		return false
	}
	defer conn.Close()
	if _, err = conn.Write(datagram); err == nil {
		if err = conn.SetReadDeadline(time.Now().Add(refusalWait)); err == nil {
			_, err = conn.Read(make([]byte, 1))
		}
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}
