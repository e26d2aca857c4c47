//go:build linux

package member

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/bench/internal/worker"
)

const (
	datagram = 1472
	// run is the most whole datagrams that one system call can send.
	run = 44 * datagram
)

var multicastGroup = netip.MustParseAddrPort("239.255.77.78:7778")

// multicast is the most that the network can carry: messages end to end in full
// datagrams, with GSO, GRO and batched reads, and no header, order, repair or
// encryption. It shares no code with urgc's transport, which it is a limit for.
//
// It can only be saturated, because it reads between its writes. No member gets
// more than a window ahead of the slowest, or the CPU would go into datagrams
// that nobody has room for, and the limit would come out too low.
type multicast struct {
	conn    *net.UDPConn
	batch   *ipv4.PacketConn
	sink    *worker.Sink
	members int
	out     []byte
	in      []ipv4.Message
	// behind is how many bytes each other member has sent less than this one.
	behind map[netip.Addr]int
	window int
	// receive takes a run of datagrams from one member.
	receive func([]byte) error
}

// OpenMulticast starts a member of plain UDP multicast.
func OpenMulticast(setup worker.Setup, sink *worker.Sink) (worker.Member, error) {
	m, err := openMulticast(setup, sink)
	if err != nil {
		return nil, err
	}
	m.receive = m.count
	return m, nil
}

func openMulticast(setup worker.Setup, sink *worker.Sink) (*multicast, error) {
	link, err := net.InterfaceByName(setup.Interface)
	if err != nil {
		return nil, err
	}
	conn, err := net.ListenMulticastUDP("udp4", link, net.UDPAddrFromAddrPort(multicastGroup))
	if err != nil {
		return nil, err
	}
	buffer, err := tune(conn)
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	m := &multicast{
		conn: conn, batch: ipv4.NewPacketConn(conn), sink: sink, members: len(setup.Addrs),
		out: make([]byte, 0, run), in: make([]ipv4.Message, 64),
		// A member can be a window ahead while this one is a window behind, and
		// the kernel charges up to twice a datagram's size.
		behind: map[netip.Addr]int{}, window: max(run, buffer/4/(len(setup.Addrs)-1)),
	}
	for i, addr := range setup.Addrs {
		if i != setup.Index {
			m.behind[addr] = 0
		}
	}
	for i := range m.in {
		m.in[i].Buffers = [][]byte{make([]byte, 1<<16)}
	}
	return m, nil
}

// tune returns the size of the receive buffer that the kernel granted.
func tune(conn *net.UDPConn) (buffer int, err error) {
	raw, err := conn.SyscallConn()
	if err := errors.Join(err, conn.SetReadBuffer(16<<20), conn.SetWriteBuffer(4<<20)); err != nil {
		return 0, err
	}
	var errGet, errSet error
	err = raw.Control(func(fd uintptr) {
		buffer, errGet = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF)
		errSet = errors.Join(
			unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, datagram),
			unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_GRO, 1),
		)
	})
	if err := errors.Join(err, errGet, errSet); err != nil {
		return 0, fmt.Errorf("turn on UDP GSO and GRO, which need Linux 5.0: %w", err)
	}
	return buffer, nil
}

func (m *multicast) Send(_ context.Context, data []byte) error {
	for len(data) > 0 {
		n := min(len(data), run-len(m.out))
		m.out, data = append(m.out, data[:n]...), data[n:]
		if len(m.out) < run {
			break
		}
		if err := m.flush(); err != nil {
			return err
		}
	}
	return nil
}

// flush sends a full run.
func (m *multicast) flush() error {
	if _, err := m.conn.WriteToUDPAddrPort(m.out, multicastGroup); err != nil {
		return err
	}
	m.out = m.out[:0]
	for addr := range m.behind {
		m.behind[addr] += run
	}
	return m.awaitOthers()
}

func (m *multicast) awaitOthers() error {
	for addr := range m.behind {
		for m.behind[addr] >= m.window {
			if err := m.read(); errors.Is(err, os.ErrDeadlineExceeded) {
				// That member has stopped, or its datagrams were lost.
				m.behind[addr] = 0
			} else if err != nil {
				return err
			}
		}
	}
	return nil
}

func (m *multicast) read() error {
	if err := m.conn.SetReadDeadline(time.Now().Add(50 * time.Millisecond)); err != nil {
		return err
	}
	n, err := m.batch.ReadBatch(m.in, 0)
	if err != nil {
		return err
	}
	for _, in := range m.in[:n] {
		if from, ok := in.Addr.(*net.UDPAddr); ok {
			m.behind[from.AddrPort().Addr().Unmap()] -= in.N
		}
		if err := m.receive(in.Buffers[0][:in.N]); err != nil {
			return err
		}
	}
	return nil
}

// The other systems count a member's own messages, which never cross the network.
// count credits them in the share in which the others' arrive.
func (m *multicast) count(data []byte) error {
	m.sink.Receive(data, len(data)*m.members/(m.members-1))
	return nil
}

func (*multicast) State() worker.State { return worker.State{Ready: true} }
