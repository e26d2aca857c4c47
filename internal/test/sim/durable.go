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

// durable is the part of a process that drives its log.
type durable struct {
	Disk *Disk // nil in a world without disks

	run      wire.MemberID // tells it from the other processes with its ID
	log      *wal.Log
	jobs     [wal.Lanes]*wal.Job
	torn     bool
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

// openDisk starts an entity on the process's disk. Opt brings what the one before left.
func (n *Node) openDisk(opt wal.Options) {
	w := n.w
	opt.Cluster, opt.Founders, opt.Stateful = "sim", clag.Digest(w.Member.Founders), w.Member.HasState
	opt.Self, opt.Salt = wire.Member{ID: wire.MemberID(w.Rand.Uint64() | 1), Name: n.Host.Name()}, w.Rand.Uint32()
	opt.Retain, opt.SegmentSize = w.Retain, w.SegmentSize
	n.Disk.Failing = false // it is mended before a start
	log, err := wal.Open(n.Disk, opt)
	if n.log = log; err != nil {
		w.Fail(fmt.Errorf("%v cannot open its disk: %w", n, err))
		n.boot()
		return
	}
	found := log.Found()
	n.ID, n.run, n.torn = found.Self.ID, wire.MemberID(w.Rand.Uint64()|1), n.torn || found.Torn != 0
	w.sends.Rerun(n.process(), check.Process(n.ID))
	if n.boot(); n.Entity.Resumed() {
		n.app.resume(found)
	} else {
		n.app = app{node: n}
	}
}

// resume brings the application to where the replay begins.
func (a *app) resume(found *wal.Found) {
	n := a.node
	start := uint64(found.Start.Order)
	a.group, a.skip = n.w.group(n.Entity.Group()), a.order
	if found.State != nil {
		blob, err := io.ReadAll(found.State)
		n.w.Fail(err)
		a.snapshot, a.snapshotAt, a.order = bytes.NewBuffer(blob), start, start
		a.admit(0)
		return
	}
	if n.w.Member.HasState && start > a.order {
		n.w.Fail(fmt.Errorf("%v: the log begins after order %d, with no snapshot", n, start))
	}
	a.order = max(a.order, start)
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

// attribute finds the run that sent a message, and reports whether the event is
// news to the application.
func (a *app) attribute(d *check.Delivery, e *clag.Event) bool {
	n := a.node
	if e.Kind == clag.EventMessage && e.Session == 0 && len(e.Data) >= 8 {
		d.From = check.Process(binary.BigEndian.Uint64(e.Data))
		if e.Sender.ID == n.ID && e.Earlier == (d.From == n.process()) {
			n.w.Fail(fmt.Errorf("%v: confirm: order %d is taken for another run's message", n, d.Order))
		}
	}
	n.returned = n.returned || a.skip != 0 && slices.Contains(d.Processes, check.Process(n.ID))
	return d.Order > a.skip
}

// passReplies hands on those of the incarnation before, once their requests are known.
func (a *app) passReplies() {
	if uint64(a.node.Entity.Order()) >= a.skip {
		for _, saved := range a.replies {
			a.reply(saved, true)
		}
		a.replies = nil
	}
}

// runDisk starts the jobs that wait. Each takes effect when it ends.
func (n *Node) runDisk() {
	if n.log == nil || !n.Alive() {
		return
	}
	for lane := range wal.Lanes {
		if job := n.log.Take(lane); job != nil {
			n.jobs[lane] = job
			n.w.After(n.w.SyncTakes/2+n.w.UpTo(n.w.SyncTakes), func() { n.endJob(lane, job) })
		}
	}
}

func (n *Node) endJob(lane wal.Lane, job *wal.Job) {
	if n.jobs[lane] != job {
		return
	}
	if wait := n.Disk.StallUntil - n.w.now; wait > 0 {
		n.w.After(min(wait, 50*ms), func() { n.endJob(lane, job) })
		return
	}
	job.Run()
	n.jobs[lane] = nil
	n.log.Finish(job)
	n.wakeBy(n.w.now)
}

// haltDisk stops each job that is under way at some point of its work.
func (n *Node) haltDisk() {
	for lane, job := range n.jobs {
		if n.jobs[lane] = nil; job != nil {
			n.Disk.fuse = 1 + n.w.Rand.IntN(pick(n.w.Rand, 3, 12))
			job.Run()
			n.Disk.fuse, n.Disk.dead = 0, false
		}
	}
}

// excuses reports whether a durable process had cause to fail.
func (n *Node) excuses(err error) bool {
	return errors.Is(err, errDiskFull) || errors.Is(err, errSync) || errors.Is(err, wal.ErrDamaged) && n.Disk.Damaged ||
		errors.Is(err, clag.ErrOtherGroup) && len(n.w.groups) > 1
}

// afterEnd does what uic does for a durable member that has lost its place: it goes
// on as a new incarnation, from where its application is.
func (n *Node) afterEnd(err error) {
	if n.log == nil {
		return
	}
	expelled, stranded := n.Entity.ExitState()
	if !errors.Is(err, clag.ErrSuicide) || n.app.leaving || !expelled && !stranded {
		n.haltDisk()
		return
	}
	for lane, job := range n.jobs {
		if n.jobs[lane] = nil; job != nil {
			job.Run()
			n.log.Finish(job)
		}
	}
	for !n.log.Idle() {
		for lane := range wal.Lanes {
			if job := n.log.Take(lane); job != nil {
				job.Run()
				n.log.Finish(job)
			}
		}
	}
	a := &n.app
	a.replies, a.outbox, a.sent, a.snapshot, a.held = append(a.replies, n.Entity.Agent().Saved()...), nil, 0, nil, nil
	old := n.ID
	n.openDisk(wal.Options{After: wire.Order(a.order), Expelled: expelled, Stranded: stranded})
	n.w.sends.Succeed(check.Process(old), check.Process(n.ID))
	n.w.sow(n)
}
