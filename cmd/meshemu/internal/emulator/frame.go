//go:build linux

package emulator

import (
	"bytes"
	"encoding/binary"

	"github.com/urgc/urgc/deflect"
)

// packet carries an IP packet, or nothing if it is background load or a beacon.
type packet = deflect.Packet[[]byte]

const (
	// etherType is the one that IEEE 802 sets aside for experiments.
	etherType = 0x88b5
	// A frame is: beacon (1 byte), source (2), epoch (4), hops (2), the number of
	// destinations (2), each of them (2), and the payload.
	frameHeader = 11
	hostMTU     = 1500
	linkMTU     = frameHeader + 2*MaxNodes + hostMTU
)

func appendFrame(b []byte, p *packet) []byte {
	var beacon byte
	if p.Beacon {
		beacon = 1
	}
	b = binary.BigEndian.AppendUint16(append(b, beacon), uint16(p.Source))
	b = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(b, p.Epoch), p.Hops)
	b = binary.BigEndian.AppendUint16(b, uint16(len(p.To)))
	for _, n := range p.To {
		b = binary.BigEndian.AppendUint16(b, uint16(n))
	}
	return append(b, p.Payload...)
}

// readFrame keeps no part of b.
func readFrame(b []byte) (packet, bool) {
	if len(b) < frameHeader || b[0] > 1 {
		return packet{}, false
	}
	count, rest := int(binary.BigEndian.Uint16(b[9:])), b[frameHeader:]
	if len(rest) < 2*count {
		return packet{}, false
	}
	p := packet{
		Beacon: b[0] == 1, Source: deflect.Node(binary.BigEndian.Uint16(b[1:])),
		Epoch: binary.BigEndian.Uint32(b[3:]), Hops: binary.BigEndian.Uint16(b[7:]),
		To: make([]deflect.Node, count), Payload: bytes.Clone(rest[2*count:]),
	}
	for i := range p.To {
		p.To[i] = deflect.Node(binary.BigEndian.Uint16(rest[2*i:]))
	}
	return p, true
}
