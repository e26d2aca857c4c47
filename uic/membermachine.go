package uic

import (
	"errors"
	"time"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/replica"
	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// memberMachine steps a member's parts in order, and replaces an incarnation that
// has ended. It is under the driver's lock, but where a part says otherwise.
type memberMachine struct {
	cfg      *Config // it never changes
	features wire.Features
	clock    clock

	ports
	net  network
	disk *logWriter // nil unless the member is durable

	current *incarnation
	past    Counters // of earlier incarnations
	pauses  pauses
	fences  fences
	leaving bool
	left    bool // gracefully; set before the driver stops
}

func newMemberMachine(cfg *Config, c clock, t transport.Transport, rules *replica.Replica, disk *logWriter) *memberMachine {
	m := &memberMachine{cfg: cfg, features: supported, clock: c, net: newNetwork(cfg, t), disk: disk, ports: ports{
		replica: rules, sendQueue: newSendQueue(), receiveQueue: newReceiveQueue(cfg.TempDir),
		local: &localClient{clock: c}, notes: make(notes, maxNotes),
	}}
	m.fences.reads = wake.NewSignal()
	if disk != nil {
		disk.now = func() time.Duration { return m.pauses.running(c.now()) }
	}
	m.begin(0)
	return m
}

// begin starts an incarnation. Its messages have the tickets after settled.
func (m *memberMachine) begin(settled Ticket) {
	self := wire.Member{ID: random[wire.MemberID](), Name: m.cfg.Name}
	var log *wal.Log
	var found *wal.Found
	if m.disk != nil {
		log, found = m.disk.log, m.disk.log.Found()
		if self = found.Self; m.current == nil && m.cfg.State == nil && log.Segments.HasState() {
			m.notes.add(note{kind: noteUnusedState})
		}
	}
	inc := &incarnation{ports: m.ports, self: self.ID, link: m.net.newLink(m.cfg, self.ID), confirmed: confirmations{last: settled}}
	inc.entity = clag.New(m.clock.now(), clag.Config{
		Self: self, Founders: m.replica.Founders(m.cfg.Peers), NewGroup: random[wire.GroupID](), HasState: m.cfg.State != nil, Program: programOf(m.cfg.State),
		Paths: inc.link, Outlet: inc.link, ReceiveBuffer: m.net.transport.Info().ReceiveBuffer,
		HistoryBytes: m.cfg.HistoryBytes, ExcludeAfter: m.cfg.ExcludeAfter, MaxStall: m.cfg.MaxStall, MinVoters: m.cfg.MinVoters,
		Replies: m.cfg.Replies, Reads: readService(m.cfg.State) != nil, AddressOf: inc.link.Address, Disk: log, Early: m.cfg.Early, Hurry: m.sendQueue.lentEarly,
		Features: m.features, Release: release(), HintUpgrade: inc.link.HintUpgrade, CheckPort: m.net.portChecks.through(inc.link),
	}, inc)
	inc.begin(found)
	m.current = inc
}

func (m *memberMachine) receive(now wire.Time, packets []transport.Packet) bool {
	return m.current.receive(now, packets)
}

func (m *memberMachine) step(now wire.Time) wire.Time {
	next := m.current.step(now)
	m.pauses.stepped(now, next)
	if m.disk != nil {
		m.disk.wakeLanes()
	}
	return next
}

func (m *memberMachine) publish(again wake.Signal) error {
	inc := m.current
	if m.sendQueue.settle(inc.confirmed.take(), inc.entity.WakeThreshold()) {
		again.Raise()
	}
	if err := m.receiveQueue.err; err != nil && m.withdraw(err, again) {
		return err
	}
	m.receiveQueue.announce()
	m.fences.publish(inc.entity, m.receiveQueue)
	if cause := inc.entity.Err(); cause != nil {
		return m.afterEnd(m.pauses.explain(m.clock.now(), cause), again)
	}
	return nil
}

// withdraw takes out a member whose state transfer has failed, and reports whether
// it may stop. It leaves first, since it may have a vote already, and to vanish
// from a view of two would leave the other with no majority.
func (m *memberMachine) withdraw(cause error, again wake.Signal) bool {
	m.receiveQueue.discard()
	if !m.leaving {
		m.leave(cause)
		again.Raise()
	}
	return m.current.entity.Err() != nil || !m.current.entity.HasMajority()
}

// afterEnd starts the next incarnation as soon as it can, or says why none follows.
func (m *memberMachine) afterEnd(cause error, again wake.Signal) error {
	if errors.Is(cause, clag.ErrLeft) {
		m.left = true
		return ErrClosed
	}
	if !m.replica.Returns(cause, m.leaving) {
		return cause
	}
	old := m.current
	old.end(cause)
	// An application that does not read would only stall the next incarnation too.
	if !m.receiveQueue.empty() {
		return nil
	}
	if m.disk != nil {
		if ready, err := m.disk.reopen(m.replica); !ready {
			return err
		}
	}
	m.past = old.addCounters(m.past, old.entity.Status(m.clock.now()).Counters)
	m.begin(old.confirmed.last)
	again.Raise()
	return nil
}

func (m *memberMachine) stop(cause error) error {
	cause = explainDisk(m.cfg, cause)
	m.current.entity.Close()
	m.local.stop(cause)
	m.receiveQueue.cancelHold()
	m.sendQueue.fail(cause, true)
	return cause
}

// leave starts a graceful leave. New messages fail with refusal.
func (m *memberMachine) leave(refusal error) {
	m.leaving = true
	m.sendQueue.refuse(refusal)
	m.current.entity.Leave()
}

func (m *memberMachine) force() error {
	err := m.current.entity.Force(m.clock.now(), random[wire.GroupID]())
	if err == nil {
		m.notes.add(note{kind: noteForced})
	}
	return err
}
