package udp

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/net/netif"
	"github.com/urgc/urgc/uic/transport"
)

const (
	// maxChanges bounds the news that waits to be read. The oldest is dropped.
	maxChanges = 64
	lateAfter  = time.Second
)

// path moves datagrams through one pair of sockets, for as long as those last.
type path interface {
	Serve(handle func([]transport.Packet)) error
	Send(packets []transport.Packet) error
	// unsent is how much of the send buffer is in use, as the kernel counts it, if it tells.
	unsent() int
	Close() error
}

// Transport is a transport.Transport that follows its host's interfaces and addresses.
type Transport struct {
	config  Config
	group   netip.AddrPort
	watcher *netif.Watcher
	state   atomic.Pointer[state]
	seeds   atomic.Pointer[[]netip.AddrPort]
	callers *callers
	changes chan Change
	served  atomic.Bool
	closing sync.Once
	closed  chan struct{}

	// These belong to the watcher's goroutine.
	chooser  *chooser
	port     uint16 // that was last bound
	keepPort bool   // others may have been told of it, so no other will do
	wished   uint16 // a late port that was free a moment ago
	lateAt   time.Time
	late     *time.Timer
}

// state is a place with its sockets. It never changes.
type state struct {
	place *place
	// path and router are nil if the place has nothing to bind, or err says why that failed.
	path   path
	router *router
	err    error
	// joinErr says why multicasts do not arrive, if the group could not be joined.
	joinErr error
	room    room
	info    transport.Info
	// replaced is closed when another state follows.
	replaced chan struct{}
}

var _ transport.Transport = (*Transport)(nil)

// Open joins the group and binds the unicast socket, in the network namespace of the
// calling thread. It does not wait for a network that is not there yet: the transport
// then loses what it is given, and Site says what it waits for.
func Open(config Config) (_ *Transport, err error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	config.Logger = cmp.Or(config.Logger, slog.Default())
	t := &Transport{
		config: config, group: plain(config.Group), watcher: netif.NewWatcher(config.Poll), callers: new(callers),
		changes: make(chan Change, maxChanges), closed: make(chan struct{}),
		port: config.Listen.Port(), keepPort: config.Listen.Port() != 0,
	}
	t.chooser = newChooser(&t.config)
	t.seeds.Store(new(slices.Clone(config.Seeds)))
	if err := t.begin(); err != nil {
		t.watcher.Close()
		return nil, err
	}
	if len(config.LatePorts) != 0 {
		t.lateAt, t.late = time.Now().Add(lateAfter), time.AfterFunc(lateAfter, t.watcher.Wake)
	}
	t.watcher.Run(t.follow)
	return t, nil
}

func (t *Transport) begin() error {
	all, err := t.watcher.List()
	if err != nil {
		return err
	}
	at, err := t.chooser.first(all, leadsTo(t.config.Seeds, all, &t.config))
	if err != nil {
		return err
	}
	s := &state{place: &at}
	if s.room, err = measureRoom(&t.config); err != nil {
		return fmt.Errorf("size the socket buffers: %w", err)
	}
	t.open(s)
	switch {
	case s.err != nil && !errors.Is(s.err, errAddressNotAvailable):
		return s.err
	case s.joinErr != nil && !t.config.Seeded && at.trouble == "":
		return errors.Join(fmt.Errorf("%w; to do without multicast, give seeds", s.joinErr), s.path.Close())
	case s.joinErr != nil:
		t.config.Logger.Warn("cannot join the multicast group, so using the seeds alone", "error", s.joinErr)
	}
	t.publish(s)
	return nil
}

// follow moves to the place that the host now calls for, and reports whether all went well.
func (t *Transport) follow() bool {
	all, err := t.watcher.List()
	if err != nil {
		return false
	}
	old := t.state.Load()
	at, _ := t.chooser.choose(all, leadsTo(*t.seeds.Load(), all, &t.config))
	reopen := t.takeLatePort(&at) || old.err != nil || at.needsSockets(old.place)
	if !reopen && at.equal(old.place) {
		return true
	}
	at.serial = old.place.serial + 1
	s := &state{place: &at, room: old.room}
	if reopen {
		// The old sockets go first. They hold the port, and leaving the group on an
		// interface that has taken an old one's index would undo the new membership.
		if old.path != nil {
			_ = old.path.Close() // nothing is buffered
		}
		t.open(s)
	} else if s.path, s.router, s.joinErr = old.path, old.router, old.joinErr; s.router != nil {
		s.router.place.Store(s.place)
	}
	t.publish(s)
	close(old.replaced)
	t.announce(Change{What: t.differences(old, s), Site: t.site(s)})
	return s.err == nil
}

// takeLatePort reports whether the transport is to move to one of Config.LatePorts.
func (t *Transport) takeLatePort(at *place) bool {
	if t.lateAt.IsZero() || time.Now().Before(t.lateAt) || t.keepPort || !at.bind.IsValid() {
		return false
	}
	t.lateAt = time.Time{}
	for _, port := range t.config.LatePorts {
		if isFree(netip.AddrPortFrom(at.bind, port), at.link.Index) == nil {
			t.wished = port
			return true
		}
	}
	return false
}

// open gives a state its sockets. A port that was merely free is kept if it can be,
// so that the others have less to learn.
func (t *Transport) open(s *state) {
	if !s.place.bind.IsValid() {
		return
	}
	ports := []uint16{t.port}
	if t.port == 0 {
		ports = append(slices.Clone(t.config.Ports), 0)
	} else if !t.keepPort {
		ports = append(ports, 0)
	}
	// Members that start together all find it free, and all but one must stay where they were.
	wished := t.wished
	if t.wished = 0; wished != 0 {
		ports = slices.Insert(ports, 0, wished)
	}
	var pair *sockets
	for _, port := range ports {
		if pair, s.err = openSockets(&t.config, s.place, port, t.callers); s.err == nil {
			t.port, t.keepPort = pair.self.Port(), t.keepPort || port != 0 && port == wished || slices.Contains(t.config.Ports, port)
			break
		}
	}
	if at := s.place; errors.Is(s.err, errAddressInUse) && at.confined && at.bind.IsUnspecified() {
		at.bind, t.chooser.crowded = at.own.Addr(), true
		t.open(s)
		return
	}
	if s.err != nil {
		return
	}
	if t.config.Portable {
		s.path, s.err = newPortable(pair)
	} else {
		s.path, s.err = newNative(pair, &t.config)
	}
	if s.err == nil {
		s.router, s.joinErr = pair.router, pair.joinErr
	}
}

func (t *Transport) publish(s *state) {
	size := s.place.maxDatagram
	s.info = transport.Info{
		Addr:        netip.AddrPortFrom(cmp.Or(s.place.own.Addr(), t.chooser.listen, wildcard(t.group.Addr())), t.port),
		MaxDatagram: size, ReceiveBuffer: payloadThatFits(s.room.receive, size), SendBuffer: payloadThatFits(s.room.send, size),
	}
	s.replaced = make(chan struct{})
	t.state.Store(s)
}

func (t *Transport) announce(c Change) {
	for {
		select {
		case t.changes <- c:
			return
		default:
		}
		select {
		case <-t.changes:
		default:
		}
	}
}

// Changes yields news of the host, for one reader. It is never closed.
func (t *Transport) Changes() <-chan Change { return t.changes }

// Info implements transport.Transport. It takes no lock, and its answer follows the host.
func (t *Transport) Info() transport.Info { return t.state.Load().info }

// SendRoom is how much of Info.SendBuffer is free. It costs a system call, and only
// Linux tells.
func (t *Transport) SendRoom() int {
	s := t.state.Load()
	if s.path == nil {
		return s.info.SendBuffer
	}
	free := max(0, s.room.send-s.path.unsent())
	return int(int64(s.info.SendBuffer) * int64(free) / int64(max(s.room.send, 1)))
}

// Serve implements transport.Transport.
func (t *Transport) Serve(handle func([]transport.Packet)) error {
	if t.served.Swap(true) {
		return errServedTwice
	}
	if pass := handle; t.config.Client { // it gets nothing but answers, so each shows that its route works
		handle = func(packets []transport.Packet) { t.watcher.Working(); pass(packets) }
	}
	for done := path(nil); ; {
		s := t.state.Load()
		if s.path != nil && s.path != done {
			if err := s.path.Serve(handle); err != nil {
				return err
			}
			done = s.path
		}
		select {
		case <-s.replaced:
		case <-t.closed:
			return nil
		}
	}
}

// Send implements transport.Transport. It returns the first failure.
func (t *Transport) Send(packets []transport.Packet) error {
	s, err := t.state.Load(), net.ErrClosed
	if s.path != nil {
		if err = s.path.Send(packets); err == nil || !errors.Is(err, net.ErrClosed) {
			return err
		}
	}
	select {
	case <-t.closed:
		return err
	default:
	}
	if s.path != nil {
		return nil // lost while the sockets are replaced
	}
	return fmt.Errorf("%w: %s", errNoNetwork, s.trouble())
}

// Close implements transport.Transport. It frees the ports at once, and does not
// wait for the handler.
func (t *Transport) Close() (err error) {
	t.closing.Do(func() {
		if t.late != nil {
			t.late.Stop()
		}
		t.watcher.Close()
		close(t.closed)
		if p := t.state.Load().path; p != nil {
			err = p.Close()
		}
	})
	return err
}
