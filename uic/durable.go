package uic

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

const minRetain = 1 << 20

func (c *Config) checkDurable() error {
	switch {
	case c.DataDir == "" && (c.RetainBytes != 0 || c.From != 0):
		return badConfig("RetainBytes and From are for the log on disk: set DataDir too")
	case c.RetainBytes != 0 && c.RetainBytes < minRetain:
		return badConfig(fmt.Sprintf("%d bytes are too few to retain: give the log at least 1 MiB", c.RetainBytes))
	case c.From != 0 && c.State != nil:
		return badConfig("both From and State are set: a state goes on from its snapshot, so leave From out")
	}
	return nil
}

// vault is a member's data directory. All but wake is under the loop's lock.
type vault struct {
	dir  *wal.Dir
	opt  wal.Options
	log  *wal.Log // of the present life
	wake [wal.Lanes]chan struct{}

	worked bool          // some life has been at work in the group
	saved  chan struct{} // closed after the next write, if anyone waits for it

	syncs     uint64
	syncTime  time.Duration
	syncSince time.Time // zero unless one is under way
}

func (v *vault) status(resuming bool) DiskStatus {
	size, oldest := v.log.Usage()
	s := DiskStatus{Resuming: resuming, Bytes: size, Oldest: Order(oldest), Syncs: v.syncs, SyncTime: v.syncTime}
	if !v.syncSince.IsZero() {
		s.SyncTime += time.Since(v.syncSince)
	}
	return s
}

// openVault returns nil for a member that is not durable.
func openVault(cfg *Config) (*vault, error) {
	if cfg.DataDir == "" {
		return nil, nil
	}
	dir, err := wal.OpenDir(cfg.DataDir)
	if err != nil {
		return nil, configError{err}
	}
	v := &vault{dir: dir, opt: wal.Options{
		Cluster: cfg.Cluster, Self: wire.Member{Name: cfg.Name}, Founders: clag.Digest(cfg.Peers), Stateful: cfg.State != nil,
		Retain: cfg.RetainBytes, History: cfg.HistoryBytes, After: wire.Order(max(cfg.From, 1) - 1),
	}}
	for lane := range v.wake {
		v.wake[lane] = make(chan struct{}, 1)
	}
	if err := v.open(); err != nil {
		return nil, errors.Join(explainDisk(cfg, err), dir.Close())
	}
	return v, nil
}

func (v *vault) open() error {
	v.opt.Self.ID, v.opt.Salt = random[wire.MemberID](), uint32(random[uint64]())
	log, err := wal.Open(v.dir, v.opt)
	if err == nil {
		v.log = log
	}
	return err
}

// explainDisk names the directory in an error that is about it.
func explainDisk(cfg *Config, err error) error {
	switch {
	case errors.Is(err, wal.ErrRefused):
		return configError{fmt.Errorf("%s: %w", cfg.DataDir, err)}
	case errors.Is(err, wal.ErrDamaged):
		return fmt.Errorf("%s: %w", cfg.DataDir, err)
	}
	return err
}

// abandon closes a vault that was never used.
func (v *vault) abandon() {
	if v == nil {
		return
	}
	if state := v.log.Found().State; state != nil {
		_ = state.Close() // it was only read
	}
	_ = v.dir.Close() // the caller has an error that says more
}

// runDisk runs the log's jobs until the member stops, and then closes the directory.
func (l *loop) runDisk() {
	var lanes sync.WaitGroup
	for lane := range wal.Lanes {
		lanes.Go(func() {
			for {
				select {
				case <-l.done:
					return
				case <-l.vault.wake[lane]:
					l.runJobs(lane)
				}
			}
		})
	}
	lanes.Wait()
	l.mu.Lock()
	finish := l.vault.log.Close()
	l.mu.Unlock()
	l.diskErr = errors.Join(finish(), l.vault.dir.Close())
}

// runJobs holds the lock except while the disk works. What gathers meanwhile is
// the next batch.
func (l *loop) runJobs(lane wal.Lane) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for v := l.vault; l.err == nil; l.step() {
		log := v.log
		job := log.Take(lane)
		if job == nil {
			return
		}
		if lane == wal.LaneWrite {
			v.syncSince = time.Now()
		}
		l.mu.Unlock()
		job.Run()
		if l.mu.Lock(); lane == wal.LaneWrite {
			v.syncs, v.syncTime, v.syncSince = v.syncs+1, v.syncTime+time.Since(v.syncSince), time.Time{}
		}
		if log.Finish(job); v.saved != nil {
			close(v.saved)
			v.saved = nil
		}
	}
}

// stepped passes on what a step has changed.
func (v *vault) stepped(f *life) {
	for lane := range wal.Lanes {
		if v.log.Wants(lane) {
			signal(v.wake[lane])
		}
	}
	if f.waiting && !f.entity.Resuming() {
		f.waiting = false
		f.loop.outbox.open()
	}
	v.worked = v.worked || f.admitted && !f.waiting && !f.zombie
	if f.carrying && Order(f.entity.Order()) >= f.skip {
		for _, saved := range f.replies {
			f.entity.Agent().Reply(saved, true)
		}
		f.entity.Agent().GiveUpReplies(wire.Order(max(f.loop.cfg.From, 1) - 1))
		f.carrying, f.replies = false, nil
	}
}

// awaitSaved waits until all that has happened so far is on disk.
func (l *loop) awaitSaved() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	v := l.vault
	if v == nil {
		return nil
	}
	for log, goal := v.log, v.log.Position(); log.Saved() < goal; l.mu.Lock() {
		if l.err != nil {
			return l.err
		}
		if v.saved == nil {
			v.saved = make(chan struct{})
		}
		saved := v.saved
		l.mu.Unlock()
		select {
		case <-saved:
		case <-l.done:
		}
	}
	return nil
}

// returns reports whether the member goes on after a suicide. A durable one that
// was excluded does, since it has missed nothing for good. So does one that finds
// a gap as it starts, as any new process would.
func (l *loop) returns(cause error) bool {
	if l.vault == nil || errors.Is(cause, ErrStalled) {
		return l.cfg.Rejoin
	}
	expelled, stranded := l.life.entity.ExitState()
	return (expelled || stranded) && (l.cfg.Rejoin || errors.Is(cause, ErrExcluded) || !l.vault.worked)
}

// reopen readies the directory for the next life, and reports whether it is ready.
func (l *loop) reopen() bool {
	v := l.vault
	if v == nil {
		return true
	}
	if !v.log.Idle() {
		return false
	}
	v.opt.After = wire.Order(max(l.life.before.order, l.life.skip))
	v.opt.Expelled, v.opt.Stranded = l.life.entity.ExitState()
	err := v.log.Err()
	if err == nil {
		_ = v.log.Close()() // all is saved, and open checks that
		err = v.open()
	}
	if err != nil {
		l.stop(err)
	}
	return err == nil
}

// resumption is the part of a life that begins from the directory.
type resumption struct {
	resumed bool  // its events go on from the disk, also before it is admitted
	waiting bool  // to see that it is still in the view
	skip    Order // the application wants no event up to here

	toldEnded int

	// The replies of the life before wait until their requests are known again.
	carrying bool
	replies  []sessions.Saved
}

// resume tells the application where the events begin. Old may be nil.
func (f *life) resume(found *wal.Found, old *life) {
	l := f.loop
	if found.Torn != 0 {
		l.tell(note{kind: noteTorn})
	}
	// A snapshot from another member may be older than what the application had.
	if f.resumed = f.entity.Resumed(); f.resumed || l.cfg.State == nil {
		f.skip = Order(found.After)
	}
	if !f.resumed {
		return
	}
	f.admitted, f.waiting, f.before.group = f.entity.Resuming(), f.entity.Resuming(), f.entity.Group()
	last := Order(found.Start.Order)
	f.toldEnded = f.before.ended
	if found.State != nil {
		l.inbox.restore = &restore{found.State, last}
	} else if f.gapTo(last); old != nil && l.cfg.Replies {
		f.carrying, f.replies = true, slices.Concat(old.replies, old.entity.Agent().Saved())
	} else {
		f.carrying = l.cfg.Replies
	}
	f.before.order = max(f.before.order, last)
}

// endedAlready reports whether the life before told of the next session that ends
// between the event skip and the one after it.
func (f *life) endedAlready() bool {
	f.toldEnded--
	return f.toldEnded >= 0
}

// pass takes an event that the application does not want, and reports whether it
// is one to keep from it.
func (f *life) pass(e *clag.Event) bool {
	order := Order(e.Order)
	switch {
	case e.Kind == clag.EventSnapshot:
		return false
	case e.Kind == clag.EventSessionEnded:
		return order < f.skip || f.endedAlready()
	case e.Kind == clag.EventView && !f.admitted && e.View.Rank(f.self.ID) != wire.NoRank:
		f.admit(order)
	case e.Kind == clag.EventMessage && e.Sender.ID == f.self.ID && !e.Earlier:
		f.confirm(order, order)
	}
	f.before.order = max(f.before.order, order)
	return true
}
