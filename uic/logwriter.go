package uic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/replica"
	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// logWriter is a member's data directory, and the goroutines that write, sync and
// read for its log: one for each lane. All but wake is under the driver's lock.
type logWriter struct {
	dir  *wal.Dir
	opt  wal.Options // those that every incarnation shares
	log  *wal.Log    // of the current incarnation
	wake [wal.Lanes]wake.Signal

	now       func() time.Duration // stands still in a pause of the process
	syncs     uint64
	syncTime  time.Duration
	syncing   bool
	syncSince time.Duration
	slowest   time.Duration // of those that have not been logged
	space     space

	closeErr error // set before run returns
}

// openLogWriter returns nil for a member that is not durable.
func openLogWriter(cfg *Config, rules *replica.Replica) (*logWriter, error) {
	if cfg.DataDir == "" {
		return nil, nil
	}
	dir, err := wal.OpenDir(cfg.DataDir)
	if err != nil {
		return nil, configError{err}
	}
	w := &logWriter{dir: dir, opt: wal.Options{
		Cluster: cfg.Cluster, Self: wire.Member{Name: cfg.Name}, Founders: clag.Digest(cfg.Peers),
		Retain: cmp.Or(cfg.RetainBytes, wal.DefaultRetain), History: cfg.HistoryBytes,
	}}
	free, known := freeSpace(cfg.DataDir)
	w.opt.Cramped = known && free < wal.Headroom(w.opt.Retain)
	for lane := range w.wake {
		w.wake[lane] = wake.NewSignal()
	}
	if err := w.open(rules); err != nil {
		return nil, errors.Join(explainDisk(cfg, err), dir.Close())
	}
	w.opt.Cramped = false // a later incarnation's application is still reading
	return w, nil
}

func (w *logWriter) open(rules *replica.Replica) error {
	opt := rules.LogOptions(w.opt)
	opt.Self.ID, opt.Salt = random[wire.MemberID](), uint32(random[uint64]())
	log, err := wal.Open(w.dir, opt)
	if err == nil {
		w.log = log
	}
	return err
}

// reopen readies the directory for the next incarnation, unless jobs remain.
func (w *logWriter) reopen(rules *replica.Replica) (ready bool, err error) {
	if !w.log.Idle() {
		return false, nil
	}
	if err = w.log.Err(); err == nil {
		_ = w.log.Close()() // all is saved, and open checks that
		err = w.open(rules)
	}
	return err == nil, err
}

// abandon closes a directory that was never used.
func (w *logWriter) abandon() {
	if state := w.log.Found().State; state != nil {
		_ = state.Close() // it was only read
	}
	_ = w.dir.Close() // the caller has an error that says more
}

// run runs the log's jobs until the driver stops, and then closes the directory.
func (w *logWriter) run(d *driver) {
	var lanes sync.WaitGroup
	for lane := range wal.Lanes {
		lanes.Go(func() {
			for {
				select {
				case <-d.done:
					return
				case <-w.wake[lane]:
					d.do(func() { w.runJobs(d, lane) })
				}
			}
		})
	}
	lanes.Wait()
	var finish func() error
	d.do(func() { finish = w.log.Close() })
	w.closeErr = errors.Join(finish(), w.dir.Close())
}

// runJobs lets go of the lock while the disk works. What gathers meanwhile is the
// next batch.
func (w *logWriter) runJobs(d *driver, lane wal.Lane) {
	for ; d.err == nil; d.step() {
		log := w.log
		job := log.Take(lane)
		if job == nil {
			return
		}
		if lane == wal.LaneWrite {
			w.syncing, w.syncSince = true, w.now()
		}
		if d.unlocked(job.Run); lane == wal.LaneWrite {
			took := w.now() - w.syncSince
			w.syncs, w.syncTime, w.slowest, w.syncing = w.syncs+1, w.syncTime+took, max(w.slowest, took), false
		}
		log.Finish(job)
	}
}

// wakeLanes follows a step, which may have made jobs.
func (w *logWriter) wakeLanes() {
	for lane := range wal.Lanes {
		if w.log.Wants(lane) {
			w.wake[lane].Raise()
		}
	}
}

// awaitSaved lets go of the lock until all that has happened so far is on disk.
func (w *logWriter) awaitSaved(d *driver) error {
	log, goal := w.log, w.log.Backlog.Position()
	saved := func() bool { return log.Backlog.Saved() >= goal }
	if d.await(context.Background(), saved); !saved() {
		return d.err
	}
	return nil
}

func (w *logWriter) status(resuming bool) DiskStatus {
	size, oldest := w.log.Segments.Usage()
	s := DiskStatus{Resuming: resuming, Bytes: size, Oldest: Order(oldest), Syncs: w.syncs, SyncTime: w.syncTime, TooSmall: w.space.tooSmall}
	if w.syncing {
		taken := w.now() - w.syncSince
		s.SyncTime, s.Hung = s.SyncTime+taken, taken >= clag.HungAfter
	}
	return s
}

// explainDisk names the directory in an error that is about it.
func explainDisk(cfg *Config, err error) error {
	switch {
	case errors.Is(err, wal.ErrRefused):
		return configError{fmt.Errorf("%s: %w", cfg.DataDir, err)}
	case errors.Is(err, wal.ErrDamaged):
		return fmt.Errorf("%s: %w", cfg.DataDir, err)
	case isFull(err):
		return fmt.Errorf("%w; if it is started with less to retain, it drops the oldest of its log to make that room", err)
	}
	return err
}
