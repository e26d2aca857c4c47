package uic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxBackups bounds the backups of one member that are under way.
	maxBackups = 2
	// backupTries is how often a backup begins again if retention is quicker.
	backupTries = 16
)

var errBackupsBusy = fmt.Errorf("%d backups of this member are under way: wait for one to end, or back up another member", maxBackups)

// Backup writes a copy of the retained log and the snapshot to w, for Restore. It
// holds every event that this member had confirmed or indicated before the call, and
// that is retained. The group goes on meanwhile, however slow w is.
//
// It fails with ErrConfig if there is no DataDir, and with ErrDamaged if a file there
// fails its checks. It also fails while the member is joining, or has two backups under
// way. Restore refuses whatever a failed call has written.
func (m *Member) Backup(ctx context.Context, w io.Writer) error {
	if m.cfg.DataDir == "" {
		return configError{errors.New("this member has no data directory, and so no log to back up: back up one that has")}
	}
	defer m.backups.Dec()
	if m.backups.Inc() > maxBackups {
		return errBackupsBusy
	}
	root, err := os.OpenRoot(m.cfg.DataDir)
	if err != nil {
		return fmt.Errorf("cannot back up: %w", err)
	}
	defer root.Close()
	backup, err := m.openBackup(sharedDir{m.machine.disk.dir, root})
	if err != nil {
		return err
	}
	defer backup.Close()
	return explainDisk(m.cfg, backup.Write(backupWriter{ctx, m, w}))
}

func (m *Member) openBackup(dir wal.FS) (backup *wal.Backup, err error) {
	for range backupTries {
		m.driver.do(func() {
			if err = m.driver.err; err == nil {
				backup, err = m.machine.current.entity.Backup()
			}
		})
		if err != nil {
			break
		}
		backup.LimitFiles(wal.BackupFiles())
		if err = backup.Open(dir); err == nil {
			return backup, nil
		}
		if backup.Close(); !errors.Is(err, wal.ErrOvertaken) {
			break
		}
	}
	return nil, err
}

// sharedDir opens files through an os.Root, which on Windows too lets the member
// remove them meanwhile.
type sharedDir struct {
	wal.FS
	root *os.Root
}

func (d sharedDir) Open(name string) (wal.File, int64, error) {
	file, err := d.root.Open(name)
	if err != nil {
		return nil, 0, err
	}
	info, err := file.Stat()
	if err != nil {
		return nil, 0, errors.Join(err, file.Close())
	}
	return file, info.Size(), nil
}

// backupWriter fails once the context has ended or the member has stopped.
type backupWriter struct {
	ctx    context.Context
	member *Member
	to     io.Writer
}

func (w backupWriter) Write(p []byte) (int, error) {
	if err := cmp.Or(context.Cause(w.ctx), w.member.Err()); err != nil {
		return 0, err
	}
	return w.to.Write(p)
}

// Restore fills cfg.DataDir from what Member.Backup wrote, and returns the backup's last
// event. Open then starts a new group there, with the same events, order numbers,
// sessions, idempotency keys and snapshot. The other Peers join it with empty directories.
//
// It uses only Name, Peers, Cluster and DataDir, which need not be the old group's. Name
// must be among the Peers, and the directory new or empty, or it fails with ErrConfig. If
// it fails or is cut off, it leaves nothing that Open takes for a log, and can be repeated.
//
// As ForceNewGroup does, it breaks the guarantees towards the old group: stop that first,
// and restore at one member only.
func Restore(cfg Config, backup io.Reader) (Order, error) {
	cfg, err := Config{Name: cfg.Name, Peers: cfg.Peers, Cluster: cfg.Cluster, DataDir: cfg.DataDir, Insecure: true}.settle()
	switch {
	case err != nil:
		return 0, err
	case cfg.DataDir == "":
		return 0, badConfig("there is no data directory to restore into: name a new or empty one")
	case cfg.Name == wal.UnfinishedName:
		return 0, badConfig(fmt.Sprintf("the name %q is reserved: choose another", cfg.Name))
	case !slices.Contains(cfg.Peers, cfg.Name):
		return 0, badConfig(fmt.Sprintf("%q is not among the peers, who could then found a second group without it: add it to them", cfg.Name))
	}
	_, err = os.Lstat(cfg.DataDir)
	isNew := errors.Is(err, os.ErrNotExist)
	if !isNew {
		if err := checkEmpty(cfg.DataDir); err != nil {
			return 0, explainDisk(&cfg, err)
		}
	}
	dir, err := wal.OpenDir(cfg.DataDir)
	if err != nil {
		return 0, configError{err}
	}
	last, err := clag.Restore(dir, backup, clag.NewGroup{
		ID: random[wire.GroupID](), Cluster: cfg.Cluster, Self: wire.Member{ID: random[wire.MemberID](), Name: cfg.Name},
		Founders: cfg.Peers, Features: supported, Salt: uint32(random[uint64]()),
	})
	if names, _ := dir.List(); err != nil && isNew && len(names) == 1 {
		// Only the lock is left, and it does no harm if it stays.
		defer func() { _, _ = os.Remove(filepath.Join(cfg.DataDir, names[0])), os.Remove(cfg.DataDir) }()
	}
	if err = errors.Join(err, dir.Close()); err != nil {
		return 0, explainDisk(&cfg, err)
	}
	return Order(last), nil
}

// checkEmpty comes before the lock, whose file must not be left in a stranger's directory.
func checkEmpty(path string) error {
	dir, err := wal.ReadDir(path)
	if err != nil {
		return err
	}
	return errors.Join(wal.CheckEmpty(dir), dir.Close())
}
