package sim

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// Backup is a copy of one member's log, and what the checker knows of it.
type Backup struct {
	// Bytes is the file, which a test may change.
	Bytes []byte

	group      *group
	delivered  uint64 // by the member, before the backup began
	incomplete bool   // the member said that it had yet to copy the past
}

// BeginBackup starts a backup. The world may run on before finish writes it.
func (n *Node) BeginBackup() (finish func() (*Backup, error), err error) {
	if !n.Alive() || !n.Admitted() {
		return nil, wal.ErrNoLog
	}
	source, err := n.Entity.Backup()
	if err != nil {
		return nil, err
	}
	if err := source.Open(n.Disk); err != nil {
		source.Close()
		return nil, err
	}
	// While it replays, its log may still be short of what its application has had.
	b := &Backup{group: n.app.group, delivered: min(n.Order(), uint64(n.Entity.Order())), incomplete: n.Entity.DiskCondition().Incomplete}
	n.w.Tracef("%v begins a backup at order %d", n, n.Order())
	return func() (*Backup, error) {
		defer source.Close()
		var file bytes.Buffer
		err := source.Write(&file)
		b.Bytes = file.Bytes()
		return b, err
	}, nil
}

// Backup takes a backup in no time.
func (n *Node) Backup() (*Backup, error) {
	finish, err := n.BeginBackup()
	if err != nil {
		return nil, err
	}
	return finish()
}

// Restore gives the next process on a founder's host a disk with a new group, whose
// history the checker holds against the backup's. The caller stops the old group, and
// wipes the other hosts.
func (w *World) Restore(b *Backup, h Host) error {
	w.Wipe(h)
	return w.restore(b, h, 0)
}

// restore uses the host's disk as it is. If fuse is positive, it dies at that call to the disk.
func (w *World) restore(b *Backup, h Host, fuse int) error {
	disk, id := w.disks[h], wire.GroupID(w.Rand.Uint64()|1)
	disk.fuse = fuse
	last, err := clag.Restore(disk, bytes.NewReader(b.Bytes), clag.NewGroup{
		ID: id, Cluster: "sim", Self: wire.Member{ID: wire.MemberID(w.Rand.Uint64() | 1), Name: h.Name()},
		Founders: w.Member.Founders, Features: w.Member.Features, Salt: w.Rand.Uint32(),
	})
	disk.fuse, disk.dead = 0, false
	// One that dies at the very end may have made its group.
	if err != nil && (!errors.Is(err, errHalted) || last == 0) {
		return err
	}
	if uint64(last) < b.delivered {
		w.Fail(fmt.Errorf("backup: it ends at order %d, though %d was delivered before it began", last, b.delivered))
	}
	reader, old := check.Process(id), b.group.history
	old.Replay(reader, min(uint64(last), old.Len()))
	fork, forkErr := old.Fork(reader)
	if w.Fail(forkErr); forkErr == nil {
		w.groups = append(w.groups, &group{id: id, history: fork})
		w.Tracef("%s is restored up to order %d", h.Name(), last)
	}
	return cmp.Or(err, forkErr)
}
