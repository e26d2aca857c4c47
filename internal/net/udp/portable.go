package udp

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/uic/transport"
)

const (
	// anyDatagram holds the largest datagram that UDP can describe.
	anyDatagram = 1 << 16
	// errorPause keeps a read error that lasts from spinning a core.
	errorPause = time.Millisecond
)

// portable moves one datagram with each system call.
type portable struct {
	*sockets
	write  func(datagram []byte, to netip.AddrPort) error
	served atomic.Bool
	closed atomic.Bool
}

func newPortable(s *sockets) (transport.Transport, error) {
	write, err := newWriter(s.own, s.link)
	if err != nil {
		return nil, errors.Join(err, s.close())
	}
	return &portable{sockets: s, write: write}, nil
}

// Serve implements transport.Transport, with a goroutine for each socket.
func (t *portable) Serve(handle func([]transport.Packet)) error {
	if t.served.Swap(true) {
		return errServedTwice
	}
	var other sync.WaitGroup
	other.Go(func() { t.read(t.own, handle) })
	t.read(t.shared, handle)
	other.Wait()
	return nil
}

func (t *portable) read(conn *net.UDPConn, handle func([]transport.Packet)) {
	buffer := make([]byte, anyDatagram)
	batch := make([]transport.Packet, 1)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buffer)
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // some systems report an earlier send's ICMP error here
			time.Sleep(errorPause)
			continue
		}
		batch[0] = transport.Packet{Addr: plain(from), Group: conn == t.shared, Data: buffer[:n:n]}
		// A datagram that fills the buffer may have been cut.
		if n < len(buffer) && !t.isEcho(batch[0]) {
			handle(batch)
		}
	}
}

// Send implements transport.Transport. It returns the first failure.
func (t *portable) Send(packets []transport.Packet) error {
	if t.closed.Load() {
		return net.ErrClosed
	}
	var first error
	for _, p := range packets {
		first = cmp.Or(first, t.send(p))
	}
	return first
}

// send gives up on a run at its first failure, which the rest would share.
func (t *portable) send(p transport.Packet) error {
	to, err := t.destination(p)
	if err != nil {
		return err
	}
	p, some := t.fitting(p)
	if !some {
		return nil
	}
	for datagram := range p.Datagrams {
		if err := t.write(datagram, to); err != nil && !errors.Is(err, errTooLarge) {
			return sendError(to, err)
		}
	}
	return nil
}

func sendError(to netip.AddrPort, err error) error { return fmt.Errorf("send to %v: %w", to, err) }

// Close implements transport.Transport. It does not wait for the handler.
func (t *portable) Close() error {
	if t.closed.Swap(true) {
		return nil
	}
	return t.close()
}
