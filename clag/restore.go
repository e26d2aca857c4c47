package clag

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// restoreChunk is the size of the chunks that a restore adds. It fits any datagram.
const restoreChunk = 256

// NewGroup is the group that a restore makes.
type NewGroup struct {
	ID      wire.GroupID // random
	Cluster string
	// Self has a random ID, and is one of the Founders, which are sorted. The others
	// can then found no rival, since that takes the consent of all.
	Self     wire.Member
	Founders []string
	Features wire.Features // that Self has
	Salt     uint32        // random
}

// Restore makes of a backup the directory of a new group's only member, and returns
// the backup's last event. As Force does, it ends the log with a view of that member.
func Restore(fs wal.FS, backup io.Reader, group NewGroup) (last wire.Order, err error) {
	r, err := wal.BeginRestore(fs, group.Cluster, group.Salt)
	if err != nil {
		return 0, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, r.Abandon())
		}
	}()
	summary, err := r.Unpack(backup)
	if err != nil {
		return 0, err
	}
	var log replayed
	switch err := wal.Inspect(fs, log.visit); {
	case errors.Is(err, wal.ErrDamaged):
		return 0, fmt.Errorf("%w: what was restored from it does not read back as a log", wal.ErrBadBackup)
	case err != nil:
		return 0, err
	case !group.Features.Covers(log.head.Pledged):
		return 0, wire.TooOld(log.head.Pledged &^ group.Features)
	case log.reader.applier.order < summary.Last:
		return 0, fmt.Errorf("%w: it ends before event %d", wal.ErrBadBackup, summary.Last)
	}
	// It does not supersede the old group, or a trial would stop that for good.
	head := wire.Head{
		Self: group.Self, Group: group.ID, Founders: Digest(group.Founders),
		Admitted: true, Point: log.end, Past: wire.Past{Lineage: log.head.Past.Lineage},
		Pledged: group.Features, // the first release cannot read an entry that replaces a whole view
	}
	vote := group.takeOver(r, &head, log.reader.applier.registry.Expected)
	return log.reader.applier.order, r.Commit(head, vote)
}

// replayed reads a restored log back, as the member will.
type replayed struct {
	reader *Reader
	head   wire.Head // of the last segment
	end    wire.Point
}

func (l *replayed) visit(_ *wal.Segment, cp *wire.Checkpoint, v *wal.Contents) error {
	if l.reader == nil {
		if cp == nil {
			return wal.ErrDamaged
		}
		l.reader, l.end = NewReader(cp, func(*Event) {}), cp.Point
	}
	if !samePoint(&l.end, &v.Head.Point) || cp != nil && !samePoint(&l.end, &cp.Point) {
		return wal.ErrDamaged
	}
	l.head, l.end = v.Head, v.End
	return l.reader.Read(v)
}

func samePoint(a, b *wire.Point) bool {
	return a.Final == b.Final && a.View == b.View && slices.Equal(a.Members, b.Members) && slices.Equal(a.Frontier, b.Frontier)
}

// takeOver adds an entry that puts Self in the place of the whole view, and one that
// removes the expected members who are no founders. It moves head past them, and returns
// the vote of a member that has decided them.
func (g *NewGroup) takeOver(r *wal.Restore, head *wire.Head, expected []string) wire.Vote {
	old := &groupview.View{Number: head.View, Members: head.Members}
	change := wire.Entry{
		Stamp:  wire.Stamp{Index: head.Final.Index + 1, View: old.Number, Subrun: 1},
		Parent: head.Final, Change: wire.Change{Remove: old.All(), Add: g.Self},
	}
	if head.Final.View == old.Number {
		change.Subrun = head.Final.Subrun + 1
	}
	r.Roll(*head)
	r.AddEntry(&change)
	head.Point = wire.Point{Final: change.Stamp, View: old.Number + 1, Members: []wire.Member{g.Self}, Frontier: []wire.Seq{0}}

	records := g.removals(expected)
	if len(records) == 0 {
		return wire.Vote{}
	}
	r.Roll(*head)
	for chunk := range slices.Chunk(records, restoreChunk) {
		head.Frontier[0] = r.AddChunk(0, chunk)
	}
	head.Final = wire.Stamp{Index: change.Index + 1, View: head.View, Subrun: 1}
	r.AddEntry(&wire.Entry{Stamp: head.Final, Parent: change.Stamp, Cuts: []wire.Cut{{UpTo: head.Frontier[0]}}})
	return wire.Vote{Promised: 1, Accepted: 1, Tip: head.Final}
}

func (g *NewGroup) removals(expected []string) (records []byte) {
	for _, name := range expected {
		if !slices.Contains(g.Founders, name) {
			records = (&wire.GroupOp{Kind: wire.GroupRemove, Names: []string{name}}).Append(records)
		}
	}
	return records
}
