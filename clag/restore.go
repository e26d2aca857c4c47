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
	Salt     uint32 // random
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
	case !wire.Supported.Covers(log.head.Pledged):
		return 0, wire.TooOld(log.head.Pledged &^ wire.Supported)
	case log.reader.applier.order < summary.Last:
		return 0, fmt.Errorf("%w: it ends before event %d", wal.ErrBadBackup, summary.Last)
	}
	head := wire.Head{
		Self: group.Self, Group: group.ID, Supersedes: log.head.Group, Founders: Digest(group.Founders),
		Admitted: true, Point: log.end, Pledged: log.head.Pledged,
	}
	group.takeOver(r, &head, log.reader.applier.registry.Expected)
	return log.reader.applier.order, r.Commit(head)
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

// takeOver adds the entries that lead to a view of Self alone, and moves head past
// them. The last also removes the expected members that are no founders.
func (g *NewGroup) takeOver(r *wal.Restore, head *wire.Head, expected []string) {
	for at, done := &head.Point, false; !done; {
		view := &groupview.View{Number: at.View, Members: at.Members}
		entry := wire.Entry{Stamp: wire.Stamp{Index: at.Final.Index + 1, View: at.View, Subrun: 1}, Parent: at.Final, Change: g.nextChange(view)}
		if at.Final.View == at.View {
			entry.Subrun = at.Final.Subrun + 1
		}
		r.Roll(*head)
		var own wire.Seq
		self := view.Rank(g.Self.ID)
		if done = self != wire.NoRank; done {
			for chunk := range slices.Chunk(g.removals(expected), restoreChunk) {
				own = r.AddChunk(self, chunk)
				entry.Cuts = []wire.Cut{{Source: self, UpTo: own}}
			}
		} else if added := entry.Change.Add; added.ID != 0 {
			expected = append(slices.Clip(expected), added.Name)
		}
		r.AddEntry(&entry)

		next := view.Next(entry.Change)
		frontier := make([]wire.Seq, next.Size())
		for i, m := range next.Members {
			if old := view.Rank(m.ID); m == g.Self {
				frontier[i] = own
			} else if old != wire.NoRank {
				frontier[i] = at.Frontier[old]
			}
		}
		*at = wire.Point{Final: entry.Stamp, View: next.Number, Members: next.Members, Frontier: frontier}
	}
}

// nextChange is one step towards a view of Self alone. A change must keep a member,
// and cannot add a name that the view has, so it takes two to four.
func (g *NewGroup) nextChange(view *groupview.View) wire.Change {
	if self := view.Rank(g.Self.ID); self != wire.NoRank {
		return wire.Change{Remove: view.All() &^ wire.Only(self)}
	}
	other := slices.IndexFunc(view.Members, func(m wire.Member) bool { return m.Name != g.Self.Name })
	if other < 0 {
		standIn := wire.Member{ID: wire.MemberID(g.ID), Name: "restore"}
		if standIn.Name == g.Self.Name {
			standIn.Name = "restoring"
		}
		return wire.Change{Add: standIn}
	}
	change := wire.Change{Remove: view.All() &^ wire.Only(wire.Rank(other))}
	if view.Admits(g.Self) {
		change.Add = g.Self
	}
	return change
}

func (g *NewGroup) removals(expected []string) (records []byte) {
	for _, name := range expected {
		if !slices.Contains(g.Founders, name) {
			records = (&wire.GroupOp{Kind: wire.GroupRemove, Names: []string{name}}).Append(records)
		}
	}
	return records
}
