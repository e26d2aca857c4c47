package uic

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	ordered "github.com/urgc/urgc/internal/replica/clock"
	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/internal/wire"
)

// TimedService is a Service that has ordered time and timers. Its replicas put
// readings of their clocks in the log. Those take order numbers, and Apply does not
// see them.
type TimedService interface {
	Service
	// UseClock comes before every other call.
	UseClock(clock *Clock)
	// Expire takes a timer that has run out. It comes at the same place in the order at
	// every replica, and may do all that Apply may.
	Expire(timer string, reply func(request Order, data []byte))
}

// Clock is the same at every replica, and is kept in snapshots with the service's
// state. Use it only in the service's methods, or read it in Replica.Inspect.
type Clock struct {
	inner     ordered.Clock
	reporter  ordered.Reporter
	wake      wake.Signal // of the goroutine that gives this replica's readings
	monotonic clock
	applying  bool // the goroutine that has the service is following the log
}

// Now is the latest time that a majority of the view has reported, in UTC. It never
// goes back. It lags by up to 100 ms while events come, by up to 1 s when they do not,
// and by the length of an outage just after one. It is the zero Time until the
// first reports. Replica.Ready waits until it has caught up.
func (c *Clock) Now() time.Time { return dateOf(c.inner.Now()) }

// Set has Expire called once, when so much time has passed. It replaces any timer of
// that name, which has up to 255 bytes. With 65,536 timers set, a new one gets ErrFull.
//
// A timer is never early, whatever the hosts' wall clocks do. If every replica restarts
// meanwhile it is 2 s late, and the time for which the group was down does not count.
//
// Set and Cancel change the replicated state, so they panic outside Apply, Expire
// and a CancelService's Cancel, and on the arrival of an early message.
func (c *Clock) Set(timer string, after time.Duration) error {
	if c.mustBeApplying(); len(timer) > ordered.MaxName {
		return fmt.Errorf("%w: a timer's name has %d bytes, so shorten it to %d", ErrTooLarge, len(timer), ordered.MaxName)
	}
	if !c.inner.Timers.Set(timer, wire.Micros(max(after, 0).Microseconds()), c.monotonic.now()) {
		return fmt.Errorf("%w: %d timers are set, so cancel some, or let one stand for many", ErrFull, ordered.MaxTimers)
	}
	c.wake.Raise()
	return nil
}

// Cancel stops a timer, if it is set.
func (c *Clock) Cancel(timer string) {
	c.mustBeApplying()
	c.inner.Timers.Cancel(timer)
}

func (c *Clock) mustBeApplying() {
	if !c.applying {
		panic("uic: a timer was changed outside the total order, so the replicas would differ")
	}
}

// clockedService puts a Clock in front of a service. It follows the readings for one
// that is not timed too, since other replicas may run a later version that is.
type clockedService struct {
	service Service
	timed   TimedService // the same, or nil
	clock   Clock

	firstReady Order // see awaitTime
}

func newClockedService(service Service) *clockedService {
	s := &clockedService{service: service, clock: Clock{wake: wake.NewSignal(), monotonic: clock{time.Now()}}}
	if s.timed, _ = service.(TimedService); s.timed != nil {
		s.timed.UseClock(&s.clock)
	}
	return s
}

func (s *clockedService) apply(ind *Indication, reply func(Order, []byte)) {
	c := &s.clock
	if c.applying = ind.Order != 0; ind.Kind == KindView { // an early message has no place in the order
		c.inner.View(wire.ViewNumber(ind.View.Number), ind.View.Members)
	}
	if ind.Subject == wire.ClockSubject && ind.Session == 0 {
		s.read(ind, reply)
	} else if s.service.Apply(*ind, reply); c.reporter.Busy() {
		c.wake.Raise()
	}
}

func (s *clockedService) read(ind *Indication, reply func(Order, []byte)) {
	var reading wire.Reading
	if reading.Decode(ind.Data) != nil {
		return // at every replica alike
	}
	c := &s.clock
	c.inner.Read(ind.Sender, &reading, func(timer string) {
		if s.timed != nil {
			s.timed.Expire(timer, reply)
		}
	})
	c.wake.Raise()
}

// clockMagic begins the part of a snapshot that holds a clock. An unused clock takes
// no bytes, so the snapshots of other services are as the first release has them.
const clockMagic = "\x89urgc clock\x00\xd7\x5b\x1e\xa3"

func (s *clockedService) snapshot(w io.Writer) error {
	if s.clock.inner.Used() {
		body := s.clock.inner.Append(nil)
		if _, err := w.Write(append(binary.AppendUvarint([]byte(clockMagic), uint64(len(body))), body...)); err != nil {
			return err
		}
	}
	return s.service.Snapshot(w)
}

func (s *clockedService) restore(from io.Reader) error {
	r := bufio.NewReader(from)
	s.clock.inner = ordered.Clock{}
	if head, _ := r.Peek(len(clockMagic)); string(head) == clockMagic {
		if err := readClock(r, &s.clock.inner); err != nil {
			return fmt.Errorf("cannot read the clock: %w", err)
		}
	}
	return s.service.Restore(r)
}

func readClock(r *bufio.Reader, c *ordered.Clock) error {
	_, _ = r.Discard(len(clockMagic)) // Peek has buffered it
	size, err := binary.ReadUvarint(r)
	if err != nil || size > ordered.MaxStored {
		return errors.Join(wire.ErrMalformed, err)
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(r, body); err != nil {
		return err
	}
	return c.Decode(body)
}
