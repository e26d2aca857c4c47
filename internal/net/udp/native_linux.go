package udp

import (
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/uic/transport"
)

// native is the Linux path: batched system calls, GSO and GRO.
//
// Its sockets are kept out of Go's poller, which also watches for room to write
// and so wakes a thread after every send. They sit in an epoll of their own that
// watches only for arrivals, and Go's poller watches that. One goroutine then
// serves both sockets, and never makes a read only to learn that nothing is left.
type native struct {
	poller   *os.File
	receiver receiver
	sender   sender

	// mu keeps Close from freeing a descriptor, whose number the process could
	// reuse, under a system call. It is never held while the handler runs.
	mu     sync.RWMutex
	fds    []int
	served bool
	closed bool
}

func newNative(s *sockets, config *Config) (path, error) {
	t := &native{}
	if err := errors.Join(t.adopt(s, config), s.close()); err != nil {
		return nil, errors.Join(fmt.Errorf("set up batched sockets: %w", err), t.Close())
	}
	return t, nil
}

// adopt takes duplicates of the sockets, which outlive the originals.
func (t *native) adopt(s *sockets, config *Config) error {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return os.NewSyscallError("epoll_create1", err)
	}
	err = unix.SetNonblock(epoll, true) // or else os.NewFile would not poll it
	t.poller = os.NewFile(uintptr(epoll), "epoll")
	if err != nil {
		return err
	}
	for index, conn := range [socketCount]*net.UDPConn{sharedSocket: s.shared, ownSocket: s.own} {
		if conn == nil {
			continue
		}
		err := control(conn, func(original uintptr) error {
			fd, err := unix.FcntlInt(original, unix.F_DUPFD_CLOEXEC, 0)
			if err != nil {
				return os.NewSyscallError("fcntl", err)
			}
			t.fds = append(t.fds, fd)
			t.receiver.inboxes[index].init(fd, index == sharedSocket, config.Client)
			event := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: int32(index)}
			return os.NewSyscallError("epoll_ctl", unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, fd, &event))
		})
		if err != nil {
			return err
		}
	}
	t.receiver.router = s.router
	t.sender.init(s.router, t.receiver.inboxes[ownSocket].fd, config.Logger)
	// This fails if Go's poller refused the descriptor.
	return t.poller.SetReadDeadline(time.Time{})
}

// Serve implements transport.Transport, on the caller's goroutine.
func (t *native) Serve(handle func([]transport.Packet)) error {
	t.mu.Lock()
	closed := t.closed
	t.served = true
	t.mu.Unlock()
	if closed {
		return nil
	}
	defer t.poller.Close()
	raw, err := t.poller.SyscallConn()
	if err != nil {
		return err
	}
	// All of the work happens inside one Read. Each new Read would forget the
	// arrivals announced so far, and have to ask the kernel again.
	var broken error
	err = raw.Read(func(epoll uintptr) (done bool) {
		broken = t.drain(int(epoll), handle)
		return broken != nil
	})
	if errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(broken, net.ErrClosed) {
		return nil
	}
	return errors.Join(err, broken)
}

// drain hands over everything that had arrived when it was called.
func (t *native) drain(epoll int, handle func([]transport.Packet)) error {
	for more := true; more; more = t.receiver.hasMore() {
		packets, err := t.receive(epoll)
		if err != nil {
			return err
		}
		if len(packets) > 0 {
			handle(packets)
		}
	}
	return nil
}

func (t *native) receive(epoll int) ([]transport.Packet, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed {
		return nil, net.ErrClosed
	}
	return t.receiver.receive(epoll)
}

// Send implements transport.Transport. It returns the first failure.
func (t *native) Send(packets []transport.Packet) error {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed {
		return net.ErrClosed
	}
	return t.sender.send(packets)
}

func (t *native) unsent() int {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed {
		return 0
	}
	return unsent(uintptr(t.receiver.inboxes[ownSocket].fd))
}

func unsent(fd uintptr) int {
	n, _ := unix.IoctlGetInt(int(fd), unix.SIOCOUTQ) // zero is the guess that stalls nobody
	return n
}

// Close implements transport.Transport. It frees the ports at once, and does
// not wait for the handler.
func (t *native) Close() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return nil
	}
	t.closed = true
	var err error
	for _, fd := range t.fds {
		err = errors.Join(err, unix.Close(fd))
	}
	switch {
	case t.served:
		// Closing the poller would wait for the handler, so Serve is woken to
		// do it. This fails only if Serve has done so already.
		_ = t.poller.SetReadDeadline(time.Unix(1, 0))
	case t.poller != nil:
		err = errors.Join(err, t.poller.Close())
	}
	return err
}
