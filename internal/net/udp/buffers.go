package udp

import (
	"log/slog"
	"math/bits"
)

const (
	wantedBuffer = 16 << 20
	// A buffer under smallBuffer narrows the senders' windows enough to show.
	smallBuffer = 2 << 20
	leastBuffer = 4 << 10
)

// growBuffers asks for large buffers, and returns how many bytes of datagrams
// can wait in either socket.
//
// The send buffer matters too: datagrams for a dead neighbour sit in it while
// the kernel asks for that neighbour's hardware address.
func (s *sockets) growBuffers(wanted int, log *slog.Logger) (int, error) {
	for _, set := range []func(int) error{s.shared.SetReadBuffer, s.own.SetReadBuffer, s.own.SetWriteBuffer} {
		// Linux trims a request to its limit, but the BSDs refuse it.
		for size := wanted; set(size) != nil && size > leastBuffer; {
			size -= size / 4
		}
	}
	shared, err := receiveBuffer(s.shared)
	if err != nil {
		return 0, err
	}
	own, err := receiveBuffer(s.own)
	if err != nil {
		return 0, err
	}
	out, err := sendBuffer(s.own)
	if err != nil {
		return 0, err
	}
	s.info.SendBuffer = payloadThatFits(out, s.maxDatagram)
	room := min(shared, own)
	if s.granted = room / bufferInflation; s.granted < smallBuffer {
		log.Warn("the kernel granted small socket buffers, which limits throughput",
			"granted", s.granted, "wanted", wanted, "cure", bufferCure)
	}
	return payloadThatFits(room, s.maxDatagram), nil
}

// payloadThatFits converts a socket's room into bytes of full datagrams.
//
// Linux charges each datagram for the memory that holds it: a power-of-two
// block with headroom and a trailer, plus a descriptor. It also gives back what
// was read in lumps of up to a quarter of the room. Other systems charge less.
func payloadThatFits(room, datagram int) int {
	const headroomAndTrailer, descriptor = 448, 256
	charge := 1<<bits.Len(uint(datagram+headroomAndTrailer-1)) + descriptor
	return max(1, (room-room/4)/charge) * datagram
}
