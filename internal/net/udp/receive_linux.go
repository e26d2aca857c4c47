package udp

import (
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/uic/transport"
)

// The group's socket is emptied first. A unicast that was handled before the
// multicasts that it speaks of would make the member ask for them all again.
const (
	sharedSocket = iota
	ownSocket
	socketCount
)

const (
	// receiveBatch is how many packets one call takes from a socket.
	receiveBatch = 32
	// maxOvertaken bounds the batches that a unicast waits for, so that a flood
	// cannot starve it. It is more than senders have in flight.
	maxOvertaken = 128
	// slotSize holds any run. The odd cache lines keep the slots' first bytes,
	// which are all that small datagrams touch, out of one cache set.
	slotSize = anyDatagram + 25*64
	// One process may have thousands of clients, so theirs take a few single datagrams.
	clientBatch    = 4
	clientSlotSize = 16 << 10
)

// receiver reads batches from both sockets.
type receiver struct {
	router  *router
	inboxes [socketCount]inbox
	events  [socketCount]unix.EpollEvent
	packets [socketCount * receiveBatch]transport.Packet
	// overtaken counts the batches since unicasts began to wait.
	overtaken int
}

// inbox is one socket with the memory that its packets are read into.
type inbox struct {
	fd    int
	group bool
	// unread is set from when epoll announces an arrival, which it does once,
	// until a read comes back short.
	unread    bool
	headers   []mmsghdr
	envelopes []envelope
	slots     []byte
	slotSize  int
}

func (in *inbox) init(fd int, group, client bool) {
	count, size := clientBatch, clientSlotSize
	if !client {
		count, size = receiveBatch, slotSize
		// Without GRO, which came in Linux 5.0, runs arrive as single datagrams.
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_GRO, 1)
	}
	*in = inbox{
		fd: fd, group: group, headers: make([]mmsghdr, count), envelopes: make([]envelope, count),
		slots: make([]byte, count*size), slotSize: size,
	}
	for i := range in.headers {
		in.envelopes[i].attach(&in.headers[i])
		in.envelopes[i].setPayload(in.slots[i*size:][:size])
		in.rearm(i)
	}
}

// rearm restores the lengths that the kernel overwrites.
func (in *inbox) rearm(i int) {
	in.headers[i].Namelen = uint32(len(sockaddr{}))
	in.headers[i].SetControllen(len(in.envelopes[i].control.bytes()))
}

// receive returns one batch, which is valid until the next call. An error is final.
func (r *receiver) receive(epoll int) ([]transport.Packet, error) {
	n, err := pollNow(epoll, r.events[:])
	if err != nil {
		return nil, os.NewSyscallError("epoll_wait", err)
	}
	for _, event := range r.events[:n] {
		r.inboxes[event.Fd].unread = true
	}
	packets := r.packets[:0]
	shared, own := &r.inboxes[sharedSocket], &r.inboxes[ownSocket]
	if shared.unread {
		packets, err = shared.read(r.router, packets)
	}
	if err != nil || !own.unread {
		return packets, err
	}
	if r.overtaken++; shared.unread && r.overtaken <= maxOvertaken {
		return packets, nil
	}
	if packets, err = own.read(r.router, packets); !own.unread {
		r.overtaken = 0
	}
	return packets, err
}

func (r *receiver) hasMore() bool {
	return r.inboxes[sharedSocket].unread || r.inboxes[ownSocket].unread
}

func (in *inbox) read(r *router, packets []transport.Packet) ([]transport.Packet, error) {
	n, errno := mmsg(unix.SYS_RECVMMSG, in.fd, in.headers)
	switch errno {
	case 0, unix.EAGAIN:
		in.unread = n == len(in.headers)
	case unix.EBADF, unix.ENOTSOCK, unix.EFAULT, unix.EINVAL, unix.ENOSYS:
		return nil, os.NewSyscallError("recvmmsg", errno)
	default: // the network's trouble or a shortage of memory, and both pass
		time.Sleep(errorPause)
	}
	for i := range n {
		if p, at, whole := in.packet(i); whole && r.admit(&p, at) {
			packets = append(packets, p)
		}
		in.rearm(i)
	}
	return packets, nil
}

// packet describes what the kernel put in slot i. A run that lost its control
// message is not whole either: it would pass for one long datagram.
func (in *inbox) packet(i int) (p transport.Packet, at arrival, whole bool) {
	header, e := &in.headers[i], &in.envelopes[i]
	if header.Flags&(unix.MSG_TRUNC|unix.MSG_CTRUNC) != 0 {
		return p, at, false
	}
	p = transport.Packet{Addr: e.addr.get(), Group: in.group, Data: in.slots[i*in.slotSize:][:header.length:header.length]}
	at, p.Segment = readControl(e.control.bytes()[:header.Controllen], p.Addr.Addr())
	return p, at, true
}
