package lab

import (
	"fmt"
	"net"
	"net/netip"
	"os/exec"
)

// Host is one machine on a LAN. It has a loopback interface and [Interface].
type Host struct {
	// Index is the host's place in LAN.Hosts.
	Index int
	// IPv4 is in 10.77.0.0/24, and IPv6 in fd77::/64.
	IPv4, IPv6 netip.Addr

	lan    *LAN
	ns     *namespace
	faults faults
}

func newHost(l *LAN, index int) *Host {
	last := byte(index + 1)
	return &Host{
		Index: index,
		IPv4:  netip.AddrFrom4([4]byte{10, 77, 0, last}),
		IPv6:  netip.AddrFrom16([16]byte{0: 0xfd, 1: 0x77, 15: last}),
		lan:   l,
	}
}

func (h *Host) String() string { return fmt.Sprintf("host %d", h.Index) }

// Start is cmd.Start on this host. The process is killed when the LAN closes or
// this process dies. The caller still has to call cmd.Wait.
func (h *Host) Start(cmd *exec.Cmd) error {
	return h.lan.locked(func() error { return h.ns.start(cmd) })
}

// Run is cmd.Run on this host.
func (h *Host) Run(cmd *exec.Cmd) error {
	if err := h.Start(cmd); err != nil {
		return err
	}
	return cmd.Wait()
}

// Do runs f on this host and waits for it. A socket that f opens stays on the
// host and can be used from anywhere. Goroutines that f starts are NOT on the
// host: they must not open sockets or list interfaces.
func (h *Host) Do(f func() error) error {
	var done <-chan error
	// Only entering needs the lock, so f may block, and may use the LAN.
	if err := h.lan.locked(func() error {
		done = h.ns.enter(f)
		return nil
	}); err != nil {
		return err
	}
	return <-done
}

func (h *Host) mac() net.HardwareAddr {
	return net.HardwareAddr{0x02, 0x77, 0, 0, 0, byte(h.Index + 1)}
}

// port names the bridge's end of the host's link.
func (h *Host) port() string { return fmt.Sprintf("port%d", h.Index) }
