//go:build linux

package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"go.etcd.io/raft/v3"
	"go.uber.org/atomic"
	"google.golang.org/protobuf/proto"

	"github.com/urgc/urgc/bench/internal/worker"
)

const (
	raftPort   = 7001
	linkBuffer = 256 << 10
	linkQueue  = 8192
	// startUp is how long a member waits for the others to start.
	startUp = 30 * time.Second
)

// links carries etcd/raft's messages over TCP. A member sends requests on the
// connection that it dialled, and responses on the one that it accepted. So an
// acknowledgement never waits behind proposals, and carries TCP's own with it.
type links struct {
	inbox chan frame
	// broke says that some link has ended.
	broke   chan struct{}
	buffers *buffers
	sink    *worker.Sink
	// peers is indexed by Raft id, less one.
	peers []link
}

type link struct {
	requests, responses chan frame
	// broken is for good: a member that was killed never comes back.
	broken atomic.Bool
	echoes *echoes
}

func raftAddr(addr netip.Addr) string { return netip.AddrPortFrom(addr, raftPort).String() }

// eventually repeats a step that fails while other members are starting.
func eventually(what string, step func() error) error {
	for start := time.Now(); ; time.Sleep(5 * time.Millisecond) {
		err := step()
		if err == nil {
			return nil
		}
		if time.Since(start) > startUp {
			return fmt.Errorf("%s: %w", what, err)
		}
	}
}

func dial(addr netip.Addr) (conn net.Conn, err error) {
	err = eventually("reach a member", func() error {
		conn, err = net.Dial("tcp", raftAddr(addr))
		return err
	})
	return conn, err
}

func openLinks(setup worker.Setup, wrap wrapper, buffers *buffers, sink *worker.Sink) (*links, error) {
	listener, err := net.Listen("tcp", raftAddr(setup.Addrs[setup.Index]))
	if err != nil {
		return nil, err
	}
	defer listener.Close()
	l := &links{
		inbox: make(chan frame, linkQueue), broke: make(chan struct{}, 1),
		buffers: buffers, sink: sink, peers: make([]link, len(setup.Addrs)),
	}
	for i := range l.peers {
		l.peers[i].echoes = newEchoes(setup.Index, i)
		l.peers[i].requests, l.peers[i].responses = make(chan frame, linkQueue), make(chan frame, linkQueue)
	}
	accepted := make(chan error, 1)
	go func() { accepted <- l.acceptAll(listener, wrap) }()
	for i, addr := range setup.Addrs {
		if i == setup.Index {
			continue
		}
		conn, err := dial(addr)
		if err != nil {
			return nil, err
		}
		s, err := wrap(conn, true)
		if err == nil {
			err = s.send(net.Buffers{{byte(setup.Index)}})
		}
		if err != nil {
			return nil, err
		}
		l.serve(s, &l.peers[i], l.peers[i].requests)
	}
	return l, <-accepted
}

func (l *links) acceptAll(listener net.Listener, wrap wrapper) error {
	for range len(l.peers) - 1 {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		s, err := wrap(conn, false)
		if err != nil {
			return err
		}
		var index [1]byte
		if _, err := io.ReadFull(s, index[:]); err != nil {
			return err
		}
		if int(index[0]) >= len(l.peers) {
			return fmt.Errorf("a group of %d has no member %d", len(l.peers), index[0])
		}
		l.serve(s, &l.peers[index[0]], l.peers[index[0]].responses)
	}
	return nil
}

func (l *links) serve(s stream, peer *link, queue <-chan frame) {
	ended := func(err error) {
		if peer.broken.Store(true); errors.Is(err, errOversized) || errors.Is(err, proto.Error) {
			l.sink.Fail(err)
		}
		select {
		case l.broke <- struct{}{}:
		default:
		}
	}
	go func() { ended(write(s, peer.echoes, queue)) }()
	go func() { ended(l.read(s, peer.echoes)) }()
}

func (l *links) alive(id uint64) bool { return !l.peers[id-1].broken.Load() }

// send reports whether the frame was queued. It is safe for concurrent use.
func (l *links) send(f frame) bool {
	if !l.alive(f.GetTo()) {
		return false
	}
	queue := l.peers[f.GetTo()-1].requests
	if raft.IsResponseMsg(f.GetType()) {
		queue = l.peers[f.GetTo()-1].responses
	}
	select {
	case queue <- f:
		return true
	default:
		return false
	}
}

// write flushes only when nothing more is queued, or much is.
func write(s stream, echoes *echoes, queue <-chan frame) error {
	var out frameWriter
	for {
		f := <-queue
		echoes.leaving(f.Message)
		if err := out.add(f); err != nil {
			return err
		}
		if len(queue) > 0 && out.size < linkBuffer {
			continue
		}
		if err := s.send(out.finish()); err != nil {
			return err
		}
	}
}

func (l *links) read(s stream, echoes *echoes) error {
	// The buffer is small so that a pack bypasses it.
	in := frameReader{in: bufio.NewReaderSize(s, 4<<10), buffers: l.buffers}
	for {
		f, err := in.read()
		if err != nil {
			return err
		}
		echoes.arriving(f.Message)
		l.inbox <- f
	}
}
