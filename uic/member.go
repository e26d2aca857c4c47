package uic

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/wire"
)

// MaxMessage is the most bytes that a message can hold.
const MaxMessage = wire.MaxMessage

// Order is an event's place in the total order: 1, 2, 3 and so on, with no gap,
// and the same at every member.
type Order uint64

// Ticket numbers the messages that one Member has accepted for sending, from 1.
type Ticket uint64

// Message is what a request carries.
type Message struct {
	// Data is 0 to MaxMessage bytes.
	Data []byte
	// Subject, if set, is what subscribers pick the message by: up to 255 bytes of
	// printable text with no space or *, in levels such as /stocks/auto/ford.
	Subject string
	// Early lets readers that have set Config.Early have the message on arrival,
	// ahead of the total order. Only a Member can send it so.
	Early bool
}

// Confirm says that a message is ordered for good: every member that stays in
// the group delivers it.
type Confirm struct {
	Order Order
	// Member and Reply are set for a Client or a Replica: who answered, and what
	// its application gave to Member.Reply.
	Member string
	Reply  []byte
}

// Member is one member of a group.
type Member struct {
	cfg       *Config // it never changes
	driver    *driver
	machine   *memberMachine
	sendQueue *sendQueue // the machine's, which senders reach without the driver
	reader    reader
	reading   atomic.Bool
	isSite    atomic.Bool
	backups   atomic.Int32  // that are under way
	logged    chan struct{} // closed after the last line of the log
}

// Open starts a member and returns at once. It founds or joins the group in the
// background, and requests wait until it has.
func Open(cfg Config) (*Member, error) {
	cfg, err := cfg.settle()
	if err != nil {
		return nil, err
	}
	if cfg.State != nil {
		probe, err := newTempFile(cfg.TempDir)
		if err != nil {
			return nil, configError{err}
		}
		_ = probe.Close() // it is empty
	}
	rules := cfg.newReplica()
	disk, err := openLogWriter(&cfg, rules)
	if err != nil {
		return nil, err
	}
	t, err := cfg.openTransport()
	if err != nil {
		if disk != nil {
			disk.abandon()
		}
		return nil, err
	}
	d := newDriver(t)
	machine := newMemberMachine(&cfg, d.clock, t, rules, disk)
	m := &Member{
		cfg: &cfg, driver: d, machine: machine, sendQueue: machine.sendQueue,
		reader: reader{driver: d, machine: machine}, logged: make(chan struct{}),
	}
	d.start(machine)
	d.workers.Go(func() { machine.watchSeeds(d) })
	d.workers.Go(func() { machine.followHost(d) })
	d.workers.Go(func() { machine.checkPorts(d) })
	if disk != nil {
		d.workers.Go(func() { disk.run(d) })
		d.workers.Go(func() { disk.watchSpace(d, cfg.DataDir) })
	}
	go func() {
		defer close(m.logged)
		(&monitor{driver: d, machine: machine, log: cfg.Logger.With("member", cfg.Name)}).run()
	}()
	return m, nil
}

// logPatience is how long a member that has stopped waits for its logger.
const logPatience = time.Second

// wait returns once the goroutines of a stopped member have ended. One that is
// stuck in the user's logger is left to end when the logger returns.
func (m *Member) wait() {
	m.driver.workers.Wait()
	select {
	case <-m.logged:
	case <-time.After(logPatience):
	}
}

// Request sends a message to the group and waits until it is ordered for good.
// If ctx ends after the message was accepted, it is still sent.
func (m *Member) Request(ctx context.Context, msg Message) (Confirm, error) {
	return m.request(ctx, msg, nil)
}

func (m *Member) request(ctx context.Context, msg Message, special record) (Confirm, error) {
	if msg.Early {
		if err := m.admitEarly(ctx, &msg, special); err != nil {
			return Confirm{}, err
		}
	}
	w := m.sendQueue.newWaiter()
	defer m.sendQueue.release(w)
	w.record, w.requests = special, true
	_, kick, err := m.sendQueue.put(ctx, msg, w)
	if err != nil {
		return Confirm{}, err
	}
	if kick {
		m.driver.stepSoon()
	}
	err = m.sendQueue.wait(ctx, w)
	return Confirm{Order: w.order}, err
}

// Submit is Request without the wait. It copies the message, and blocks only
// while the group is not keeping up. Messages are ordered as they were accepted.
// The confirmation is Await, or the Indication that bears the ticket.
func (m *Member) Submit(ctx context.Context, msg Message) (Ticket, error) {
	if msg.Early {
		if err := m.admitEarly(ctx, &msg, nil); err != nil {
			return 0, err
		}
	}
	ticket, kick, err := m.sendQueue.put(ctx, msg, nil)
	if kick {
		m.driver.stepSoon()
	}
	return ticket, err
}

// Await waits until a submitted message is ordered for good. Then all before it
// are too, unless they failed in a suicide that Config.Rejoin recovered from.
// If a full work queue has refused this message, or an earlier one that no Await
// has told of, the error matches ErrFull.
func (m *Member) Await(ctx context.Context, ticket Ticket) error {
	w := m.sendQueue.newWaiter()
	defer m.sendQueue.release(w)
	if settled, err := m.sendQueue.watch(ticket, w); settled {
		return m.sendQueue.verdict(ticket, err)
	}
	return m.sendQueue.verdict(ticket, m.sendQueue.wait(ctx, w))
}

// Leave takes the member out of the group with no pause for the others, and
// stops it. It refuses new messages and first has the accepted ones ordered.
// Keep reading Indications meanwhile: they end with the view that lacks this
// member. If ctx ends first, the member is closed as if it had crashed.
func (m *Member) Leave(ctx context.Context) error {
	m.handBack(ctx)
	m.driver.doAndStep(func() { m.machine.leave(ErrClosed) })
	select {
	case <-m.driver.done:
		if m.wait(); !m.machine.left {
			return fmt.Errorf("could not leave gracefully: %w", m.Err())
		}
		return nil
	case <-ctx.Done():
		_ = m.Close() // ctx's error is the news
		return fmt.Errorf("could not leave gracefully: %w", context.Cause(ctx))
	}
}

// Close stops the member at once and frees all that it holds. To the others it
// is a crash; Leave is kinder. It may be called again, and after Leave.
func (m *Member) Close() error {
	m.driver.do(func() {
		m.driver.stop(ErrClosed)
		m.machine.receiveQueue.close()
	})
	m.wait()
	var diskErr error
	if disk := m.machine.disk; disk != nil {
		diskErr = disk.closeErr
	}
	return errors.Join(m.driver.closeErr, diskErr)
}

// Done is closed when the member has stopped for good.
func (m *Member) Done() <-chan struct{} { return m.driver.done }

// Err is nil until Done is closed, and then says why: ErrClosed, ErrNameTaken, ErrRemoved,
// ErrTooOld, an ErrSuicide, a DataDir that is refused (ErrConfig, ErrDamaged, ErrCloned,
// ErrContradicted or ErrSuperseded), or a failure of the transport, the disk or a state transfer.
func (m *Member) Err() error {
	select {
	case <-m.driver.done:
		return m.driver.err
	default:
		return nil
	}
}

// ForceNewGroup is an operator's way out when the majority is gone for good. The
// member goes on alone, under a new group identity and with the same numbering,
// and others can then join it.
//
// It breaks the guarantees towards the old group: what that confirmed without
// this member is lost, and if its majority is in fact alive there are now two
// groups. Call it on one survivor only, the one with the highest Status.Order,
// and never automatically. It fails with ErrHasMajority unless the member has
// lost its majority. With a DataDir it returns once the new group is saved.
func (m *Member) ForceNewGroup() error {
	var err error
	d := m.driver
	d.do(func() {
		if err = d.err; err != nil {
			return
		}
		err = m.machine.force()
		if d.step(); err == nil && m.machine.disk != nil {
			err = m.machine.disk.awaitSaved(d)
		}
	})
	return err
}
