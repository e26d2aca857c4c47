// Package transport is the datagram service under a group member: the
// interface to implement for a network of your own, and an in-memory network
// for tests.
//
// A transport promises very little. It may lose, duplicate, delay, reorder or
// damage any datagram; the layers above seal, check and repeat them.
package transport

import "net/netip"

// Transport moves batches of datagrams.
type Transport interface {
	// Serve passes arriving packets to handle until Close, then returns nil
	// once no call of handle is running. It is called once. It may call handle
	// from several goroutines at a time. The packets and their bytes are lent
	// for the length of the call, and handle may overwrite them.
	//
	// An error from Serve means that the transport is broken for good, and it
	// stops the member.
	Serve(handle func([]Packet)) error

	// Send sends the packets in order and keeps no reference to them. It must
	// not wait for a receiver, nor call handle. Calls never overlap. A packet
	// that fails does not keep the rest from being sent; the member counts the
	// error and treats it as loss.
	Send(packets []Packet) error

	// Info describes the transport. The answer may change as the host does. It is
	// asked for about ten times a second, from any goroutine.
	Info() Info

	// Close makes Serve return and frees what the transport holds.
	Close() error
}

// Packet is one datagram, or a run of datagrams that share their addresses.
type Packet struct {
	// Addr is where the packet came from, or where it is to go. It is ignored
	// when sending to the group.
	Addr netip.AddrPort
	// Group says that the packet is for every member, or arrived that way.
	// The sender itself need not get a copy.
	Group bool
	// Data is the datagram, or the datagrams end to end.
	Data []byte
	// Segment, unless it is zero, cuts Data into datagrams of this many bytes.
	// The last may be shorter. A run may be of any length.
	Segment int
}

// Datagrams yields each datagram of the packet: for d := range p.Datagrams.
func (p Packet) Datagrams(yield func([]byte) bool) {
	rest := p.Data
	for p.Segment > 0 && len(rest) > p.Segment {
		if !yield(rest[:p.Segment:p.Segment]) {
			return
		}
		rest = rest[p.Segment:]
	}
	yield(rest)
}

// Info is what a member needs to know of its transport.
type Info struct {
	// Addr is the address at which the others reach this member.
	Addr netip.AddrPort
	// MaxDatagram is the most bytes that leave this host in one piece. It must be
	// at least 512. Members and clients find out where a path carries less, if the
	// transport loses what is too large for it.
	MaxDatagram int
	// ReceiveBuffer is how many bytes of datagrams can wait to be read before
	// some are lost. Senders size their windows by it.
	ReceiveBuffer int
	// SendBuffer is how many bytes of datagrams can wait to leave before Send
	// refuses some. Zero means that there is no such limit, or that it is unknown.
	// A member keeps what it has in flight within it. If the transport also has a method
	// SendRoom() int, which says how much of it is free, only what has yet to leave counts.
	SendBuffer int
}
