//go:build linux

package worker

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/atomic"
)

const (
	// pingGap is long enough for every process of the group to fall asleep.
	pingGap = time.Millisecond
	// minTick is the finest schedule. Above 5,000 messages a second they come
	// due in bursts, or the timer would take the CPU from the system under test.
	minTick = 200 * time.Microsecond
	// writeOff is how long a full window waits before it takes its messages for
	// lost. Raft drops proposals in an election without telling anyone.
	writeOff = 2 * time.Second
	// variety is how many bytes a sender offers before it repeats any. JetStream
	// compresses large entries, and a pack of like messages would cost it no link.
	variety = 64 << 10
)

// Sender offers load to a member, one call for each message.
type Sender struct {
	member Member
	sink   *Sink
	window uint64
	// payloads are used in turn, and next is the one whose turn it is.
	payloads [][]byte
	next     int
	// sent is published when a load ends; sequence is the running count.
	sent     atomic.Uint64
	sequence uint64
	// settled is a sequence number up to which nothing is on the way any more.
	settled uint64
	stopped atomic.Bool
	timer   *time.Timer
}

// NewSender makes the sender of a member that delivers to sink.
func NewSender(member Member, sink *Sink, size int, window uint64) *Sender {
	random := make([]byte, max(1, variety/size)*size)
	rand.Read(random)
	payloads := slices.Collect(slices.Chunk(random, size))
	for _, payload := range payloads {
		binary.LittleEndian.PutUint32(payload[senderAt:], uint32(sink.self))
	}
	return &Sender{member: member, sink: sink, window: window, payloads: payloads, timer: time.NewTimer(writeOff)}
}

// Start offers the load until its limit, or until stop, which waits for the last
// Send. Errors go to the sink. One load must be stopped before the next starts.
func (s *Sender) Start(ctx context.Context, load Load) (stop func()) {
	s.stopped.Store(false)
	done := make(chan struct{})
	limit := time.AfterFunc(load.Limit, func() { s.stopped.Store(true) })
	go func() {
		defer close(done)
		if err := s.offer(ctx, load); err != nil {
			s.sink.Fail(err)
		}
		s.sent.Store(s.sequence)
	}()
	return func() {
		limit.Stop()
		s.stopped.Store(true)
		<-done
	}
}

// Pending counts the messages of finished loads that are not delivered here.
func (s *Sender) Pending() uint64 {
	sent := s.sent.Load()
	return sent - min(sent, s.sink.ownLatest(0))
}

func (s *Sender) offer(ctx context.Context, load Load) (err error) {
	switch load.Mode {
	case Saturate:
		for err == nil && !s.stopped.Load() {
			err = s.send(ctx, 0)
		}
	case Ping:
		for err == nil && !s.stopped.Load() {
			err = s.send(ctx, clock())
			s.await(s.sequence)
			time.Sleep(pingGap)
		}
	case Paced:
		err = s.pace(ctx, load.Rate)
	default:
		err = fmt.Errorf("unknown load %q", load.Mode)
	}
	return err
}

// pace stamps each message with the time at which it was due, not the time at
// which the system took it. A stall therefore counts against every message that
// it held up.
func (s *Sender) pace(ctx context.Context, rate float64) error {
	if !(rate > 0) {
		return fmt.Errorf("a paced load needs a rate above 0, not %v", rate)
	}
	tick := max(minTick, time.Duration(float64(time.Second)/rate))
	alarm, err := newAlarm()
	if err != nil {
		return err
	}
	defer alarm.close()
	start, offered := clock(), 0.0
	for due := start; !s.stopped.Load(); due += tick {
		if err := alarm.sleep(due - clock()); err != nil {
			return err
		}
		for ; offered+0.5 < rate*(due+tick-start).Seconds() && !s.stopped.Load(); offered++ {
			if err := s.send(ctx, due); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Sender) send(ctx context.Context, due time.Duration) error {
	if s.window > 0 && s.sequence-s.settled >= s.window {
		s.await(s.sequence - s.window + 1)
	}
	payload := s.payloads[s.next]
	if s.next++; s.next == len(s.payloads) {
		s.next = 0
	}
	binary.LittleEndian.PutUint64(payload[sequenceAt:], s.sequence+1)
	binary.LittleEndian.PutUint64(payload[dueAt:], uint64(due))
	switch err := s.member.Send(ctx, payload); {
	case err == nil:
		s.sequence++
	case !errors.Is(err, ErrRefused):
		return fmt.Errorf("send: %w", err)
	case due == 0:
		// Spinning would take the CPU from the election that ends the refusal.
		time.Sleep(time.Millisecond)
	}
	return nil
}

// await returns when this member's message is delivered here, or written off.
func (s *Sender) await(sequence uint64) {
	for {
		if s.settled = max(s.settled, s.sink.ownLatest(sequence)); s.settled >= sequence {
			return
		}
		s.timer.Reset(writeOff)
		select {
		case <-s.sink.arrived:
		case <-s.sink.lost:
			s.settled = s.sequence
		case <-s.timer.C:
			s.settled = s.sequence
		}
	}
}
