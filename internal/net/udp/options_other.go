//go:build unix && !linux && !darwin

package udp

import "net/netip"

const bufferCure = "raise the system's limit on socket buffers (kern.ipc.maxsockbuf on FreeBSD)"

// prepare sets nothing, as these systems share no option that forbids
// fragmentation. MaxDatagram still avoids it on the member's own link.
func prepare(int, netip.Addr) error { return nil }
