package sim

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// operator is a storm's hands on the disks. It harms those of a minority of the
// founders, so that nothing which was confirmed may be lost.
type operator struct {
	*storm
	harmed map[Host]bool
	older  map[Host]*Disk // copies to roll back to
	backup *Backup
	first  wire.Order // the event from which every disk must come to hold the log
}

// addOperator turns some of the acts on. The clients' checker knows one history only,
// so their runs have none that can branch it.
func (s *storm) addOperator() *operator {
	o := &operator{storm: s, harmed: map[Host]bool{}, older: map[Host]*Disk{}, first: 1}
	acts := []func(){o.replace, o.flipBit, o.flipBit, o.backUp, processFaults{s}.join, processFaults{s}.remove}
	if len(s.Clients) == 0 {
		acts = append(acts, o.clone, o.rollBack, o.rollBack, o.rollBack, o.restore)
	}
	for _, act := range acts {
		if s.Chance(0.4) {
			s.faults = append(s.faults, act)
		}
	}
	return o
}

// owns reports whether a process is a member, on its host's own disk.
func (o *operator) owns(n *Node) bool { return n.Alive() && n.Admitted() && n.Disk == o.disks[n.Host] }

// victim picks a member whose disk may be harmed, or nil.
func (o *operator) victim() *Node {
	n := o.any()
	if !o.owns(n) || !o.harmed[n.Host] && 2*(len(o.harmed)+1) >= o.Founders {
		return nil
	}
	o.harmed[n.Host] = true
	return n
}

func (o *operator) replace() {
	if n := o.victim(); n != nil {
		n.Crash()
		o.Wipe(n.Host)
		o.Start(n.Host)
		o.tally["replaced a host"]++
	}
}

func (o *operator) flipBit() {
	if n := o.victim(); n != nil {
		if name := n.Disk.FlipBit(); name != "" {
			o.Tracef("%v has a bit flipped in %s", n, name)
			o.tally["flipped a bit"]++
		}
	}
}

// replaceUnmendable does as a member advises whose damaged part the others have
// dropped or are too old to give, and reports whether there was one. A leaver, which has
// nobody left to ask, is only stopped.
func (s ending) replaceUnmendable(among []*Node) bool {
	i := slices.IndexFunc(among, func(n *Node) bool {
		return (s.Retain != 0 || s.First != nil || n.app.leaving) && s.Durable && n.Alive() && n.Disk.Damaged && strings.Contains(fmt.Sprint(n.Entity.Damage()), "no member that answers")
	})
	if i < 0 {
		return false
	}
	s.tally["could not mend"]++
	if among[i].Crash(); !among[i].app.leaving {
		s.Wipe(among[i].Host)
		s.tally["replaced a host"]++
	}
	return true
}

// restartStalled does as the status advises when every voter that runs has given up on its reader,
// and reports whether that is so.
func (s ending) restartStalled(among []*Node) bool {
	i := slices.IndexFunc(among, func(n *Node) bool { return errors.Is(n.Entity.Suicide(), clag.ErrStalled) })
	if i < 0 || !s.Durable || s.tally["lost a disk"]+s.tally["replaced a host"] == 0 ||
		slices.ContainsFunc(among, func(n *Node) bool { return n.Entity.View() != nil && n.Entity.Suicide() == nil }) {
		return false
	}
	among[i].Crash()
	return true
}

// settleStandoff ends two waits that keep a log from being lost, and reports whether there
// was one. A member with a longer history does not yield to a rival that it names, and a
// voter, which says that it is stranded, does not give up its log for a leaver, whose Leave so runs out of time.
func (s ending) settleStandoff(among []*Node) bool {
	for _, n := range among {
		switch {
		case !n.Alive() || !s.Durable:
		case len(n.Status().Rivals) != 0 && s.tally["lost a disk"] != 0 && (n.Entity.View() == nil || !n.Entity.HasMajority()):
			s.Wipe(n.Host)
			fallthrough
		case n.app.leaving && slices.ContainsFunc(among, (*Node).isStranded):
			n.Crash()
			s.tally["settled a standoff"]++
			return true
		}
	}
	return false
}

func (n *Node) isStranded() bool { return n.Status().Stranded }

// sealed reports whether every member finds copies out, which takes a feature.
func (o *operator) sealed() bool {
	return !slices.ContainsFunc(o.Live(), func(n *Node) bool { return n.Registry().Features == 0 })
}

func (o *operator) clone() {
	if !o.sealed() {
		return
	}
	if n := o.victim(); n != nil {
		o.Clone(n.Host, n.Disk)
		o.tally["cloned a disk"]++
	}
}

// rollBack takes a copy the first time, and puts it back the next.
func (o *operator) rollBack() {
	if !o.sealed() {
		return
	}
	n := o.victim()
	// A later turn seldom picks the same member by chance.
	if i := slices.IndexFunc(o.Live(), func(n *Node) bool { return o.older[n.Host] != nil && o.owns(n) }); i >= 0 {
		n = o.Live()[i]
	}
	switch {
	case n == nil:
	case o.older[n.Host] == nil:
		o.older[n.Host] = n.Disk.Copy()
	default:
		n.Crash()
		o.RollBack(n.Host, o.older[n.Host])
		delete(o.older, n.Host)
		o.Start(n.Host)
		o.tally["rolled a disk back"]++
	}
}

func (o *operator) backUp() {
	n := o.any()
	finish, err := n.BeginBackup()
	if err != nil {
		return // it has no log yet, or a damaged one
	}
	o.After(o.UpTo(20*ms), func() {
		if b, err := finish(); err == nil {
			o.backup = b
			o.tally["made a backup"]++
		} else if !n.Disk.Damaged && n.Alive() {
			o.Fail(fmt.Errorf("%v: backup: %w", n, err))
		}
	})
}

// restore gives the group up for its last backup.
func (o *operator) restore() {
	if o.backup == nil || o.copies.made || o.Chance(0.7) {
		o.backUp()
		return
	}
	for _, n := range o.Live() {
		n.Crash()
	}
	for h := range o.hosts {
		o.Wipe(h)
	}
	clear(o.First)
	clear(o.older)
	h := Host(o.Rand.IntN(o.Founders))
	o.Fail(o.Restore(o.backup, h))
	// One that was taken while its member still copied the past says where it begins.
	stated, err := wal.CheckBackup(bytes.NewReader(o.backup.Bytes), func(uint64, wal.Summary) {})
	if o.Fail(err); o.backup.incomplete {
		o.first = stated.First
	}
	// Until the others have copied it, there is one disk.
	for other := range o.hosts {
		o.harmed[other] = other != h
	}
	delete(o.harmed, h)
	o.backup, o.given = nil, len(o.groups)-1
	o.tally["restored a backup"]++
	o.Start(h)
	o.revive(func(*Node) bool { return o.Chance(0.7) })
}

// judge follows a storm's end. Histories that have branched must be reported. Otherwise,
// where nothing was due to be dropped, every member must come to hold all of it.
func (o *operator) judge(finished bool) {
	if o.Err() != nil {
		return
	}
	if o.copies.made {
		if o.Run(10 * time.Second); o.Divergences() != 0 {
			o.tally["branched"]++
		}
		o.Fail(o.Unreported())
		return
	}
	if !finished || o.Retain != 0 || o.tally["lost a disk"] != 0 || len(o.removed) != 0 || len(o.groups) != o.given+1 || o.First != nil {
		return
	}
	members := o.Live()
	var lacking error
	// Nothing is copied while one who left unheard may yet come back with the first release.
	o.RunUntil(10*time.Minute+finishWithin, func() bool {
		lacking = nil
		for _, n := range members {
			if c := n.Entity.DiskCondition(); c.Incomplete || c.Damaged || c.FirstEvent != o.first {
				lacking = fmt.Errorf("%v: lost: its disk is %+v: %w", n, c, cmp.Or(n.Entity.Damage(), errors.New("no damage")))
			}
		}
		return lacking == nil
	})
	o.Fail(lacking)
	for _, n := range members {
		o.Fail(n.checkDisk())
	}
	o.tally["kept every event on every disk"]++
}

// checkDisk reads a member's log as "urgcnode log" does, and holds it against the history.
// Damage that the member has not come to yet is no failure.
func (n *Node) checkDisk() error {
	var reader *clag.Reader
	var differs error
	events, last := n.History().Events(), wire.Order(0)
	compare := func(e *clag.Event) {
		if last = e.Order; int(last) > len(events) {
			return
		}
		if want := &events[last-1]; want.Order != 0 && ((want.View != nil) != (e.View != nil) || !bytes.Equal(want.Data, e.Data)) {
			differs = fmt.Errorf("%v: agreement: its disk has another event %d", n, last)
		}
	}
	err := wal.Inspect(n.Disk, func(s *wal.Segment, cp *wire.Checkpoint, contents *wal.Contents) error {
		if s.Head.Fresh || reader == nil {
			if reader = nil; cp == nil {
				return nil
			}
			reader = clag.NewReader(cp, compare)
		}
		return reader.Read(contents)
	})
	switch {
	case errors.Is(err, wal.ErrDamaged) && n.Disk.Damaged:
		return nil
	case err == nil && uint64(last) < n.Order():
		return fmt.Errorf("%v: lost: its disk ends at event %d of %d", n, last, n.Order())
	}
	return cmp.Or(err, differs)
}
