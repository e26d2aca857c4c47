package link

import (
	"encoding/binary"
	"net/netip"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

const (
	// flushAt bounds the datagrams that wait for Flush, in bytes. It is small
	// enough that they are still in the processor's cache when they are sent.
	flushAt = 128 << 10
	// bulkSize divides frames between the two lanes of the replay window.
	bulkSize = 400
)

// outbox seals frames into one buffer, and hands them to the transport in runs.
type outbox struct {
	keyring   *keyring
	neighbors *neighbors
	send      func([]transport.Packet)

	counters [lanes]uint64
	out      []byte
	packets  []transport.Packet // their Data is set by flush, since out may move
	sizes    []int
	part     []byte
}

func newOutbox(cfg *Config, k *keyring, m *neighbors) outbox {
	o := outbox{keyring: k, neighbors: m, send: cfg.Send}
	for lane := range o.counters {
		// Two spare bits: 2^62 datagrams must pass before a counter reaches
		// its lane bit, so no nonce is used twice.
		o.counters[lane] = uint64(lane)<<laneShift | cfg.Counter>>2
	}
	return o
}

func (o *outbox) queue(addr netip.AddrPort, group wire.GroupID, head, body []byte) {
	k := o.keyring
	if !k.readyToSeal() {
		return
	}
	lane := 0
	if len(head)+len(body) >= bulkSize {
		lane = 1
	}
	o.counters[lane]++
	start := len(o.out)
	o.out = header{k.seal.sealed(), k.tag, k.self, o.counters[lane]}.append(o.out)
	o.out = binary.BigEndian.AppendUint64(o.out, uint64(group))
	o.out = append(append(o.out, head...), body...)
	o.out = k.seal.seal(o.out, start)

	// Datagrams of one size for one address form a run, which may end with a
	// shorter one.
	size, last := len(o.out)-start, len(o.packets)-1
	if last >= 0 && o.packets[last].Addr == addr &&
		size <= o.packets[last].Segment && o.sizes[last]%o.packets[last].Segment == 0 {
		o.sizes[last] += size
	} else {
		o.packets = append(o.packets, transport.Packet{Addr: addr, Group: !addr.IsValid(), Segment: size})
		o.sizes = append(o.sizes, size)
	}
	if len(o.out) >= flushAt {
		o.flush(true)
	}
}

// queueParts cuts a frame into parts that are frames of at most this size.
func (o *outbox) queueParts(addr netip.AddrPort, group wire.GroupID, head, body []byte, most int) {
	o.part = append(append(o.part[:0], head...), body...)
	size := most - wire.PartHeader
	part := wire.Part{Sum: frameSum(o.part), Of: (len(o.part) + size - 1) / size}
	var header [wire.PartHeader]byte
	for ; part.Number < part.Of; part.Number++ {
		rest := o.part[part.Number*size:]
		o.queue(addr, group, part.AppendHeader(header[:0]), rest[:min(size, len(rest))])
	}
}

// queuePadded queues a frame of the link's own, in a datagram of at least a size.
func (o *outbox) queuePadded(to netip.AddrPort, head []byte, size int) {
	o.queue(to, 0, head, padding[:max(0, size-o.keyring.overhead()-len(head))])
}

func (o *outbox) flush(withCopies bool) {
	if len(o.packets) == 0 {
		return
	}
	rest := o.out
	for i, size := range o.sizes {
		p := &o.packets[i]
		p.Data, rest = rest[:size], rest[size:]
		if size == p.Segment {
			p.Segment = 0
		}
	}
	packets := o.packets
	if withCopies {
		packets = o.neighbors.fanOut(packets)
	}
	if len(packets) != 0 {
		o.send(packets)
	}
	o.out, o.packets, o.sizes = o.out[:0], o.packets[:0], o.sizes[:0]
}
