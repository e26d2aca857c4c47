package sim

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/replica"
	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// Storage describes the members' disks.
type Storage struct {
	Durable     bool
	SyncTakes   time.Duration // on average
	Retain      int64
	SegmentSize int64
}

// durable is what a process knows of its runs on a disk.
type durable struct {
	drive

	run      wire.MemberID // tells it from the other processes with its ID
	torn     bool
	replays  bool // events that its application has already
	returned bool
}

// freeDisk gives the host's disk, or an empty one while that is in use.
func (w *World) freeDisk(h Host) *Disk {
	if w.disks[h] == nil {
		w.Wipe(h)
	}
	if slices.ContainsFunc(w.Live(), func(n *Node) bool { return n.Disk == w.disks[h] }) {
		return newDisk(w.Rand)
	}
	return w.disks[h]
}

// Wipe gives the next process on a host an empty disk.
func (w *World) Wipe(h Host) {
	if w.disks == nil {
		w.disks = map[Host]*Disk{}
	}
	w.disks[h] = newDisk(w.Rand)
}

// PowerCut crashes the process, and its disk loses what was not synced.
func (n *Node) PowerCut() {
	n.Crash()
	n.Disk.PowerCut()
	n.w.Tracef("%v has lost power", n)
}

// openDisk starts an entity on the process's disk.
func (n *Node) openDisk() {
	w := n.w
	opt := wal.Options{Cluster: "sim", Founders: clag.Digest(w.Member.Founders), Retain: w.Retain, SegmentSize: w.SegmentSize}
	opt.Self, opt.Salt = wire.Member{ID: wire.MemberID(w.Rand.Uint64() | 1), Name: n.Host.Name()}, w.Rand.Uint32()
	n.Disk.Failing, n.Disk.lost = false, nil // it is mended before a start
	log, err := wal.Open(n.Disk, n.replica.LogOptions(opt))
	if n.log = log; err != nil {
		w.Fail(fmt.Errorf("%v cannot open its disk: %w", n, err))
		n.boot(nil)
		return
	}
	found := log.Found()
	n.ID, n.run, n.torn = found.Self.ID, wire.MemberID(w.Rand.Uint64()|1), n.torn || found.Torn != 0
	w.sends.Rerun(n.process(), check.Process(n.ID))
	start := n.boot(found)
	n.replays = start.Resumed && found.After != 0
	n.app.begin(start)
}

// begin brings the application to where an incarnation's events begin.
func (a *app) begin(start replica.Start) {
	n := a.node
	if a.group == nil {
		a.progress = a.earlier
	}
	if !start.Resumed {
		*a = app{node: n, earlier: a.progress}
		return
	}
	a.group = n.w.group(n.Entity.Group())
	if start.State != nil {
		blob, err := io.ReadAll(start.State)
		n.w.Fail(err)
		a.snapshot, a.snapshotAt, a.order = bytes.NewBuffer(blob), uint64(start.Order), uint64(start.Order)
		a.admit(0)
		return
	}
	if n.w.Member.HasState && uint64(start.Order) > a.order {
		n.w.Fail(fmt.Errorf("%v: the log begins after order %d, with no snapshot", n, start.Order))
	}
	a.order = max(a.order, uint64(start.Gap.Last))
	a.group.history.Replay(n.process(), a.order)
}

// sign makes a durable member's message name the run that sent it, since the
// member's ID does not.
func (n *Node) sign(data []byte) []byte {
	if n.Disk == nil {
		return data
	}
	return append(binary.BigEndian.AppendUint64(nil, uint64(n.run)), data...)
}

// attribute finds the run that sent a message.
func (a *app) attribute(d *check.Delivery, e *clag.Event) {
	n := a.node
	if e.Kind == clag.EventMessage && e.Session == 0 && len(e.Data) >= 8 {
		d.From = check.Process(binary.BigEndian.Uint64(e.Data))
		if e.Sender.ID == n.ID && n.replica.Own(e.Sender.ID, e.Earlier) != (d.From == n.process()) {
			n.w.Fail(fmt.Errorf("%v: confirm: order %d is taken for another run's message", n, d.Order))
		}
	}
	n.returned = n.returned || n.replays && slices.Contains(d.Processes, check.Process(n.ID))
}

// excuses reports whether a durable process had cause to fail.
func (n *Node) excuses(err error) bool {
	return errors.Is(err, errDiskFull) || errors.Is(err, errSync) || errors.Is(err, wal.ErrDamaged) && n.Disk.Damaged ||
		errors.Is(err, clag.ErrOtherGroup) && len(n.w.groups) > 1
}

// afterEnd starts the next incarnation of a durable member, if one follows.
func (n *Node) afterEnd(err error) {
	if n.log == nil {
		return
	}
	if !n.replica.Returns(err, n.app.leaving) {
		n.haltDisk()
		return
	}
	n.drainDisk()
	a := &n.app
	a.outbox, a.sent, a.snapshot, a.held = nil, 0, nil, nil
	old := n.ID
	n.openDisk()
	n.w.sends.Succeed(check.Process(old), check.Process(n.ID))
	n.w.sow(n)
}
