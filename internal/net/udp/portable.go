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
	write  func(datagram []byte, way route) error
	closed atomic.Bool
}

func newPortable(s *sockets) (path, error) {
	write, err := newWriter(s.own)
	if err != nil {
		return nil, errors.Join(err, s.close())
	}
	return &portable{sockets: s, write: write}, nil
}

// Serve implements transport.Transport, with a goroutine for each socket.
func (t *portable) Serve(handle func([]transport.Packet)) error {
	var other sync.WaitGroup
	if t.shared != nil {
		other.Go(func() { t.read(t.shared, handle) })
	}
	t.read(t.own, handle)
	other.Wait()
	return nil
}

func (t *portable) read(conn *net.UDPConn, handle func([]transport.Packet)) {
	buffer := make([]byte, anyDatagram)
	batch := make([]transport.Packet, 1)
	control := new(controlRoom).bytes()
	for {
		n, controlSize, from, err := readFrom(conn, buffer, control)
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // some systems report an earlier send's ICMP error here
			time.Sleep(errorPause)
			continue
		}
		batch[0] = transport.Packet{Addr: plain(from), Group: conn == t.shared, Data: buffer[:n:n]}
		// A datagram that fills the buffer may have been cut.
		if in, _ := readControl(control[:controlSize], batch[0].Addr.Addr()); n < len(buffer) && t.admit(&batch[0], in) {
			handle(batch)
		}
	}
}

func readFrom(conn *net.UDPConn, buffer, control []byte) (n, controlSize int, from netip.AddrPort, err error) {
	if tellsArrival {
		n, controlSize, _, from, err = conn.ReadMsgUDPAddrPort(buffer, control)
	} else {
		n, from, err = conn.ReadFromUDPAddrPort(buffer)
	}
	return n, controlSize, from, err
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
	at := t.place.Load()
	way, err := t.route(at, &p)
	if err != nil {
		return err
	}
	p, some := at.fitting(p)
	if !some {
		return nil
	}
	for datagram := range p.Datagrams {
		if err := t.write(datagram, way); err != nil && !errors.Is(err, errTooLarge) {
			return sendError(way.to, err)
		}
	}
	return nil
}

func sendError(to netip.AddrPort, err error) error { return fmt.Errorf("send to %v: %w", to, err) }

func (t *portable) unsent() (n int) {
	_ = control(t.own, func(fd uintptr) error { n = unsent(fd); return nil }) // a closed socket holds nothing
	return n
}

// Close implements transport.Transport. It does not wait for the handler.
func (t *portable) Close() error {
	if t.closed.Swap(true) {
		return nil
	}
	return t.close()
}
