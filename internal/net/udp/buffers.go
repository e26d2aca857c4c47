package udp

import (
	"cmp"
	"errors"
	"math/bits"
	"net"
)

const (
	wantedBuffer = 16 << 20
	// clientBuffer holds the full windows of a few pipes.
	clientBuffer = 1 << 20
	// A buffer under smallBuffer narrows the senders' windows enough to show.
	smallBuffer = 2 << 20
	leastBuffer = 4 << 10
)

// room is the size of a socket's buffers, as the kernel counts it.
type room struct{ receive, send int }

func (r room) granted() int { return r.receive / bufferInflation }

func (c *Config) wantedBuffer() int {
	if c.Client {
		return cmp.Or(c.SocketBuffer, clientBuffer)
	}
	return cmp.Or(c.SocketBuffer, wantedBuffer)
}

// growBuffers asks for large buffers.
//
// The send buffer matters too: datagrams for a dead neighbour sit in it while
// the kernel asks for that neighbour's hardware address.
func growBuffers(conn *net.UDPConn, config *Config) {
	for _, set := range []func(int) error{conn.SetReadBuffer, conn.SetWriteBuffer} {
		// Linux trims a request to its limit, but the BSDs refuse it.
		for size := config.wantedBuffer(); set(size) != nil && size > leastBuffer; {
			size -= size / 4
		}
	}
}

// measureRoom tries what the kernel grants on a socket of its own, because the
// answer is needed before there may be an address to bind.
func measureRoom(config *Config) (r room, err error) {
	conn, err := unbound(plain(config.Group).Addr())
	if err != nil {
		return r, err
	}
	defer conn.Close()
	growBuffers(conn, config)
	var sendErr error
	r.receive, err = receiveBuffer(conn)
	if r.send, sendErr = sendBuffer(conn); err != nil || sendErr != nil {
		return r, errors.Join(err, sendErr)
	}
	// A client's small buffers only cost it some repeats.
	if r.granted() < smallBuffer && !config.Client {
		config.Logger.Warn("the kernel granted small socket buffers, which limits throughput",
			"granted", r.granted(), "wanted", config.wantedBuffer(), "cure", bufferCure)
	}
	return r, nil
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
