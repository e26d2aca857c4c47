package sim

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/test/check"
)

// copies is what the checker knows of disks that were cloned or rolled back. No protocol
// keeps its promises on those, so the history may branch. It must then be reported.
type copies struct {
	made     bool
	branches []*branch
}

// branch is a history that differs from its parent's at an order number.
type branch struct {
	*group
	parent *group
	at     uint64
}

// Copy returns what a snapshot of the volume would hold now.
func (d *Disk) Copy() *Disk {
	c := newDisk(d.rand)
	c.Damaged = d.Damaged
	for name, f := range d.names {
		c.names[name] = &inode{disk: c, data: bytes.Clone(f.data), synced: len(f.data)}
		c.stable[name] = c.names[name]
	}
	return c
}

// Clone starts a second process with a host's name, at another address, on a copy of a disk.
func (w *World) Clone(h Host, of *Disk) *Node {
	own := w.disks[h]
	defer func() { w.disks[h] = own }()
	w.RollBack(h, of)
	n := w.Start(h)
	w.sends.Twin(check.Process(n.ID))
	return n
}

// RollBack gives the next process on a host an older state of its disk.
func (w *World) RollBack(h Host, older *Disk) {
	w.disks[h], w.copies.made = older.Copy(), true
	w.Tracef("%s gets a copy of a disk", h.Name())
}

// Divergences counts the places at which processes have delivered different events.
func (w *World) Divergences() int { return len(w.copies.branches) }

// Unreported fails if two live processes have delivered different events, and one of them
// does not say so. It is for a world that has been healed for some seconds.
func (w *World) Unreported() error {
	for _, n := range w.Live() {
		for _, other := range w.Live() {
			if n.Admitted() && other.Admitted() && n.app.group.id == other.app.group.id && n.differsFrom(other) && len(n.Status().Contradicts) == 0 {
				return fmt.Errorf("agreement: %v has delivered other events than %v, and does not report it", n, other)
			}
		}
	}
	return nil
}

func (n *Node) differsFrom(other *Node) bool {
	ours, theirs := n.History().Events(), other.History().Events()
	for i := range min(n.Order(), other.Order()) {
		if ours[i].Order != 0 && theirs[i].Order != 0 && !ours[i].Same(theirs[i].Event) {
			return true
		}
	}
	return false
}

// followBranch moves a process that is about to contradict its history to one that it fits.
func (a *app) followBranch(d *check.Delivery) {
	c, process := &a.node.w.copies, a.node.process()
	differs := func(g *group) bool {
		events := g.history.Events()
		return d.Order <= uint64(len(events)) && events[d.Order-1].Order != 0 && !events[d.Order-1].Same(d.Event)
	}
	if !c.made || !differs(a.group) {
		return
	}
	// A joiner begins on the latest branch that can have admitted it. It starts none.
	if d.Order != a.order+1 {
		for _, b := range c.branches {
			if a.order == 0 && b.id == a.group.id && b.at <= d.Order && !differs(b.group) {
				a.group = b.group
			}
		}
		if a.order == 0 && a.restored && d.Order == a.snapshotAt+1 {
			a.node.w.Fail(a.group.history.Restore(process, a.snapshotAt, a.state))
		}
		return
	}
	i := slices.IndexFunc(c.branches, func(b *branch) bool { return b.parent == a.group && b.at == d.Order && !differs(b.group) })
	if i < 0 {
		a.node.w.sends.Branched = true
		fork, err := a.group.history.Fork(process)
		if a.node.w.Fail(err); err != nil {
			return
		}
		i, c.branches = len(c.branches), append(c.branches, &branch{&group{id: a.group.id, history: fork}, a.group, d.Order})
	}
	a.group = c.branches[i].group
	a.group.history.Replay(process, a.order)
}

// restore checks a snapshot, which may be of a branch.
func (a *app) restore() error {
	err := a.group.history.Restore(a.node.process(), a.snapshotAt, a.state)
	for _, b := range a.node.w.copies.branches {
		if err != nil && b.id == a.group.id && b.history.Restore(a.node.process(), a.snapshotAt, a.state) == nil {
			a.group, err = b.group, nil
		}
	}
	return err
}

// excuses reports whether a copied disk explains an end.
func (c *copies) excuses(err error) bool {
	return c.made && (errors.Is(err, clag.ErrCloned) || errors.Is(err, clag.ErrContradicted))
}
