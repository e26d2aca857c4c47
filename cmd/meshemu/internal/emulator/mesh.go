//go:build linux

package emulator

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/deflect"
)

// MaxLoad bounds the background load, in packets a second.
const MaxLoad = 100_000

// routeAge is long because one process pays for every node's beacons.
const routeAge = 16 * time.Second

// mesh is the nodes and the one loop that switches for them all.
type mesh struct {
	cfg    deflect.Config
	nodes  []*node
	poll   int // epoll over every node's two files, and bell
	bell   int // an eventfd that wakes the loop
	origin time.Time

	// wiring orders changes to links, which are slow and so stay outside mu.
	wiring sync.Mutex

	// mu guards the switches and all below. The loop holds it for one slot.
	mu         sync.Mutex
	stopped    bool
	directory  directory
	ready      []*node
	spare      []*node
	wakeAt     time.Duration
	buffer     []byte
	frame      []byte
	loss       float64
	load       int
	loadedTo   time.Duration
	sinceBurst int // slots
	drops      Drops
	hops       []uint64
	resetAt    time.Duration
}

// build makes the mesh, with mark on every node's loopback interface.
func build(cfg deflect.Config, mark string) (*mesh, error) {
	cfg.Seed, cfg.MaxAge = rand.Uint64(), routeAge
	m := &mesh{
		cfg: cfg, poll: noFile, bell: noFile, origin: time.Now(), wakeAt: deflect.Never,
		directory: directory{cfg.Grid, map[netip.Addr][]deflect.Node{}}, buffer: make([]byte, linkMTU),
	}
	for i := range cfg.Grid.Nodes() {
		id := deflect.Node(i)
		sw, err := deflect.New[[]byte](id, cfg)
		if err != nil {
			return nil, err
		}
		m.nodes = append(m.nodes, &node{id: id, place: placeOf(cfg.Grid, id), ns: noFile, tun: noFile, wire: noFile, sw: sw})
	}
	err := onOwnThread(func() error { return m.open(mark) })
	if err == nil {
		return m, nil
	}
	m.close()
	if errors.Is(err, unix.EMFILE) {
		err = fmt.Errorf("%w; this mesh needs about %d, so raise `ulimit -n`", err, 4*len(m.nodes)+32)
	}
	return nil, err
}

func (m *mesh) open(mark string) (err error) {
	if m.poll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return fmt.Errorf("open epoll: %w", err)
	}
	if m.bell, err = unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC); err != nil {
		return fmt.Errorf("open an eventfd: %w", err)
	}
	if err := m.watch(m.bell, 0); err != nil {
		return err
	}
	for _, n := range m.nodes {
		if err := n.open(mark); err != nil {
			return err
		}
		if err := errors.Join(m.watch(n.tun, n.id), m.watch(n.wire, n.id)); err != nil {
			return err
		}
	}
	for l := range m.eachLink {
		if err := l.from.connect(l.port, l.to); err != nil {
			return fmt.Errorf("link %v to %v with a veth pair: %w", l.from.place, l.to.place, err)
		}
	}
	return nil
}

func (m *mesh) watch(fd int, n deflect.Node) error {
	return unix.EpollCtl(m.poll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd), Pad: int32(n)})
}

// close must follow the end of the loop.
func (m *mesh) close() {
	// Each close waits in the kernel for a while, and the waits can overlap.
	var closing sync.WaitGroup
	for _, n := range m.nodes {
		closing.Go(n.close)
	}
	closing.Wait()
	closeFiles(m.poll, m.bell)
}

// change runs f between two slots.
func (m *mesh) change(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
	// A full counter wakes the loop just as well.
	_, _ = unix.Write(m.bell, binary.NativeEndian.AppendUint64(nil, 1))
}

func (m *mesh) now() time.Duration { return time.Since(m.origin) }

func (m *mesh) node(p Place) (*node, error) {
	n, err := p.in(m.cfg.Grid)
	if err != nil {
		return nil, err
	}
	return m.nodes[n], nil
}

func (m *mesh) setLoad(rate int) error {
	if rate < 0 || rate > MaxLoad {
		return fmt.Errorf("the load must be from 0 to %d packets a second, not %d", MaxLoad, rate)
	}
	m.change(func() { m.load, m.loadedTo = rate, m.now() })
	return nil
}

func (m *mesh) setLoss(chance float64) error {
	if chance < 0 || chance > 1 {
		return fmt.Errorf("the loss must be from 0%% to 100%%, not %g%%", 100*chance)
	}
	m.change(func() { m.loss = chance })
	return nil
}
