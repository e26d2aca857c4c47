//go:build linux

package worker

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
)

// A payload starts with these fields, and the rest is random.
const (
	senderAt   = 0 // 4 bytes: the member's index
	sequenceAt = 4 // 8 bytes: 1, 2, 3 ... for each sender
	dueAt      = 12
	// MinSize is the shortest message. It ends with 8 bytes that hold when the
	// message was due on its sender's clock, or 0 if it is not timed.
	MinSize = 20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Label says whose message a payload is, and which.
func Label(payload []byte, sender int, sequence uint64) {
	binary.LittleEndian.PutUint32(payload[senderAt:], uint32(sender))
	binary.LittleEndian.PutUint64(payload[sequenceAt:], sequence)
}

// ReadLabel undoes Label.
func ReadLabel(payload []byte) (sender int, sequence uint64) {
	return int(binary.LittleEndian.Uint32(payload[senderAt:])), binary.LittleEndian.Uint64(payload[sequenceAt:])
}

// NewHistogram holds latencies of up to ten minutes, in nanoseconds, to 1%.
func NewHistogram() *hdrhistogram.Histogram {
	return hdrhistogram.New(100, int64(10*time.Minute), 2)
}

// Microseconds reads a percentile from such a histogram.
func Microseconds(h *hdrhistogram.Histogram, percentile float64) float64 {
	return float64(h.ValueAtPercentile(percentile)) / 1e3
}

// Sink is the application of every system: it reads each byte that is
// delivered, without allocating. It is safe for concurrent use.
type Sink struct {
	self int
	// arrived wakes a sender that waits for its own message.
	arrived chan struct{}
	// lost tells it to wait no longer.
	lost chan struct{}

	mu  sync.Mutex
	err error
	log Log
	// latest is the sequence number last delivered from each sender.
	latest []uint64
	// awaited is the own sequence number at which to signal arrived, or 0.
	awaited uint64
	// These belong to the current interval.
	bytes   uint64
	first   Delivery
	latency *hdrhistogram.Histogram
	// others is nil unless all senders share this machine's clock.
	others       *hdrhistogram.Histogram
	early        bool // the others' messages are timed on arrival
	watchPauses  bool
	lastDelivery time.Duration
	longestPause time.Duration
}

// NewSink makes the sink of the member with index self.
func NewSink(self, members int) *Sink {
	return &Sink{
		self: self, arrived: make(chan struct{}, 1), lost: make(chan struct{}, 1),
		latest: make([]uint64, members), latency: NewHistogram(),
	}
}

// Deliver takes the next message in the order. It does not keep data.
func (s *Sink) Deliver(data []byte) {
	if len(data) < MinSize || binary.LittleEndian.Uint32(data[senderAt:]) >= uint32(len(s.latest)) {
		s.Fail(fmt.Errorf("delivered %d bytes that no member of this benchmark sent", len(data)))
		return
	}
	sender := int(binary.LittleEndian.Uint32(data[senderAt:]))
	sequence := binary.LittleEndian.Uint64(data[sequenceAt:])

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.first.At == 0 {
		s.first = Delivery{At: clock(), Messages: s.log.Messages}
	}
	s.log.Messages++
	s.log.Hash = crc32.Update(s.log.Hash, castagnoli, data)
	s.bytes += uint64(len(data))
	if sequence != s.latest[sender]+1 {
		s.log.Breaks++
	}
	s.latest[sender] = sequence
	if s.watchPauses {
		s.endPause()
	}
	if due := time.Duration(binary.LittleEndian.Uint64(data[dueAt:])); sender == s.self {
		s.deliverOwn(sequence, due)
	} else if due != 0 && s.others != nil && !s.early {
		s.record(s.others, due)
	}
}

// Arrive times a message that comes ahead of the order. Deliver must follow, at its place.
func (s *Sink) Arrive(data []byte) {
	if len(data) < MinSize {
		return // Deliver fails the run
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.early = true
	sender, due := int(binary.LittleEndian.Uint32(data[senderAt:])), time.Duration(binary.LittleEndian.Uint64(data[dueAt:]))
	if sender != s.self && due != 0 && s.others != nil {
		s.record(s.others, due)
	}
}

func (s *Sink) record(h *hdrhistogram.Histogram, due time.Duration) {
	if err := h.RecordValue(int64(clock() - due)); err != nil && s.err == nil {
		s.err = fmt.Errorf("record a latency: %w", err)
	}
}

func (s *Sink) deliverOwn(sequence uint64, due time.Duration) {
	if due != 0 {
		s.record(s.latency, due)
	}
	if s.awaited != 0 && sequence >= s.awaited {
		s.awaited = 0
		select {
		case s.arrived <- struct{}{}:
		default:
		}
	}
}

// Receive takes the bytes of a system that neither frames nor orders them, and
// counts them as credit bytes delivered.
func (s *Sink) Receive(data []byte, credit int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.log.Hash = crc32.Update(s.log.Hash, castagnoli, data)
	s.bytes += uint64(credit)
}

// WriteOff frees the sender's window, when an election may have lost what it holds.
func (s *Sink) WriteOff() {
	select {
	case s.lost <- struct{}{}:
	default:
	}
}

// Fail ends the run. Only the first error is kept.
func (s *Sink) Fail(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err == nil {
		s.err = err
	}
}

// Log returns what has been delivered so far, and the error given to Fail.
func (s *Sink) Log() (Log, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log, s.err
}

func (s *Sink) firstSinceMark() Delivery {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.first
}

// ownLatest returns this member's last delivered sequence number. If that is
// below want, arrived is signalled when it gets there.
func (s *Sink) ownLatest(want uint64) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.latest[s.self] < want {
		s.awaited = want
	}
	return s.latest[s.self]
}

func (s *Sink) endPause() {
	now := clock()
	s.longestPause = max(s.longestPause, now-s.lastDelivery)
	s.lastDelivery = now
}

// mark fills in the sink's part of the interval that ends now.
func (s *Sink) mark(i *Interval, watchPauses bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.watchPauses {
		// A pause that has not ended counts too.
		s.endPause()
	}
	i.Bytes, i.LongestPause = s.bytes, s.longestPause
	i.Latency, i.OthersLatency, s.first = take(s.latency), take(s.others), Delivery{}
	s.bytes, s.longestPause, s.watchPauses, s.lastDelivery = 0, 0, watchPauses, clock()
}

// take empties a histogram, and returns nil if it held nothing.
func take(h *hdrhistogram.Histogram) *hdrhistogram.Snapshot {
	if h == nil || h.TotalCount() == 0 {
		return nil
	}
	defer h.Reset()
	return h.Export()
}
