package uic

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// timerSlack is how much later a deadline may move and still be left to fire early.
// A busy member so need not move the timer at every step, and an idle one is not
// woken for nothing.
const timerSlack = 20 * time.Millisecond

// loop drives the state machines over a transport. Its step is run, under one
// lock, by whichever goroutine has the input: handing a datagram to another
// goroutine would cost more than the step does.
type loop struct {
	cfg       Config
	transport transport.Transport
	start     time.Time
	outbox    outbox
	wake      chan struct{}
	notes     chan note

	done     chan struct{}
	err      error // set before done is closed
	left     bool  // gracefully; set before done is closed
	closeErr error // of the transport
	diskErr  error // of closing the data directory

	mu      sync.Mutex
	life    *life
	past    Counters // of earlier lives
	inbox   inbox
	timer   *time.Timer
	armed   wire.Time
	leaving bool
	sendErr error
	insider *insider // nil until the member subscribes
	net     network
	vault   *vault // nil unless the member is durable
}

func random[T ~uint64]() T {
	var b [8]byte
	for b == [8]byte{} {
		_, _ = rand.Read(b[:]) // it never fails
	}
	return T(binary.BigEndian.Uint64(b[:]))
}

func (l *loop) init(cfg Config, t transport.Transport) {
	l.cfg, l.transport, l.start = cfg, t, time.Now()
	l.wake, l.done, l.notes = make(chan struct{}, 1), make(chan struct{}), make(chan note, maxNotes)
	l.inbox.init(cfg.TempDir)
	l.timer = time.NewTimer(0)
	l.outbox.caller = random[wire.Nonce]()
	if !cfg.Insecure {
		l.net.keys, _ = keyRing(cfg.Key, cfg.AcceptKeys) // settle has checked them
	}
	l.beginLife(cfg.Peers)
}

// now reads the monotonic clock, so a step of the wall clock changes nothing.
func (l *loop) now() wire.Time { return time.Since(l.start) }

func (l *loop) beginLife(founders []string) {
	info := l.transport.Info()
	f := &life{loop: l, self: wire.Member{ID: random[wire.MemberID](), Name: l.cfg.Name}}
	var log *wal.Log
	if l.vault != nil {
		log = l.vault.log
		f.self = log.Found().Self
	}
	var key *[32]byte
	if !l.cfg.Insecure {
		key = &l.net.keys[0]
	}
	f.link = link.New(link.Config{
		Key: key, Cluster: l.cfg.Cluster, Self: f.self.ID, Run: uint32(random[uint64]()), Counter: random[uint64](),
		MaxDatagram: info.MaxDatagram, Send: f.transmit, Addr: info.Addr, NoMulticast: l.cfg.NoMulticast,
	})
	if key != nil {
		f.link.SetKeys(l.net.keys)
	}
	f.link.SetSeeds(l.net.seeds)
	f.entity = clag.New(l.now(), clag.Config{
		Self: f.self, Founders: founders, NewGroup: random[wire.GroupID](), HasState: l.cfg.State != nil,
		MaxFrame: f.link.MaxFrame(), ReceiveBuffer: info.ReceiveBuffer,
		HistoryBytes: l.cfg.HistoryBytes, ExcludeAfter: l.cfg.ExcludeAfter, MaxStall: l.cfg.MaxStall,
		Replies: l.cfg.Replies, AddressOf: f.link.Address, Disk: log,
	}, f)
	if l.life != nil {
		l.past = l.counters(l.life.entity.Status(l.now()).Counters)
		f.before, f.ticket = l.life.before, l.life.ticket
	}
	if log != nil {
		f.resume(log.Found(), l.life)
	}
	l.life = f
}

func (l *loop) serve() {
	err := l.transport.Serve(l.handle)
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		err = errors.New("it was closed")
	}
	l.stop(fmt.Errorf("the transport failed: %w", err))
}

func (l *loop) handle(packets []transport.Packet) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now, f, heard := l.now(), l.life, false
	for i := range packets {
		for datagram := range packets[i].Datagrams {
			if frame, ok := f.link.OpenVia(now, packets[i].Addr, packets[i].Group, datagram); ok {
				f.entity.Receive(now, frame.From, frame.Group, frame.Bytes)
				heard = true
			}
		}
	}
	if heard || f.link.Urgent() {
		l.step()
	}
}

// run steps for the inputs that have no goroutine of their own: deadlines and
// pipelined messages.
func (l *loop) run() {
	for {
		select {
		case <-l.done:
			l.closeErr = l.transport.Close()
			return
		case <-l.wake:
			l.mu.Lock()
		case <-l.timer.C:
			l.mu.Lock()
			l.armed = wire.Never
		}
		l.step()
		l.mu.Unlock()
	}
}

func (l *loop) wakeUp() { signal(l.wake) }

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// stepSoon steps on the caller's goroutine if that means no waiting.
func (l *loop) stepSoon() {
	if !l.mu.TryLock() {
		l.wakeUp()
		return
	}
	defer l.mu.Unlock()
	l.step()
}

// step needs l.mu.
func (l *loop) step() {
	if l.err != nil {
		return
	}
	f, now := l.life, l.now()
	next := f.link.Step(now, f.entity.Audience())
	next = min(next, f.entity.Step(now))
	if l.insider != nil {
		next = min(next, l.insider.run(now, f))
	}
	if f.observe(); l.vault != nil {
		l.vault.stepped(f)
	}
	// Go runs first what it woke last, so this step's callers and reader go before
	// a step that is due at once.
	if next <= l.now() {
		next = wire.Never
		l.wakeUp()
	}
	if l.outbox.settle(f.confirmed, f.entity.WakeThreshold()) {
		l.wakeUp()
	}
	f.confirmed = f.confirmed[:0]
	if l.inbox.err != nil && l.withdraw() {
		return
	}
	l.inbox.announce()
	if cause := f.entity.Err(); cause != nil {
		l.endLife(cause)
	} else if next < l.armed || next != wire.Never && next-l.armed > timerSlack {
		l.armed = next
		l.timer.Reset(next - now)
	}
}

// withdraw takes out a member whose state transfer has failed, and reports whether
// it has stopped. It leaves first, since it may have a vote already, and to vanish
// from a view of two would leave the other with no majority.
func (l *loop) withdraw() bool {
	entity := l.life.entity
	l.inbox.discard()
	if !l.leaving {
		l.leaving = true
		l.outbox.refuse(l.inbox.err)
		entity.Leave()
		l.wakeUp()
	}
	if entity.Err() != nil || !entity.HasMajority() {
		l.stop(l.inbox.err)
	}
	return l.err != nil
}

func (l *loop) endLife(cause error) {
	switch {
	case errors.Is(cause, clag.ErrLeft):
		l.left = true
		l.stop(ErrClosed)
	case !errors.Is(cause, ErrSuicide) || !l.returns(cause) || l.leaving:
		l.stop(cause)
	default:
		if f := l.life; !f.ended {
			f.ended, f.ticket = true, l.outbox.fail(cause, false)
			l.tell(note{kind: noteRejoin, err: cause})
		}
		// An application that does not read would only stall the next life too.
		// That life is given no founders, since it knows that a group exists.
		if l.inbox.empty() && l.reopen() {
			l.beginLife(nil)
			l.wakeUp()
		}
	}
}

// stop needs l.mu.
func (l *loop) stop(cause error) {
	if l.err != nil {
		return
	}
	cause = explainDisk(&l.cfg, cause)
	l.err = cause
	l.life.entity.Close()
	if l.insider != nil {
		l.insider.halt(cause)
	}
	l.inbox.cancelHold()
	l.outbox.fail(cause, true)
	l.timer.Stop()
	close(l.done)
}

func (l *loop) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stop(ErrClosed)
	l.inbox.close()
}

func (l *loop) leave() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.leaving = true
	l.outbox.refuse(ErrClosed)
	l.life.entity.Leave()
	l.step()
}

func (l *loop) force() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err != nil {
		return l.err
	}
	err := l.life.entity.Force(l.now(), random[wire.GroupID]())
	if err == nil {
		l.tell(note{kind: noteForced})
	}
	l.step()
	return err
}
