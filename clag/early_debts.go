package clag

import (
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// maxDebts bounds the messages that a reader has had ahead of the log.
const maxDebts = 1 << 16

// ErrUnordered ends a member that has delivered what no other member ever will.
var ErrUnordered = fmt.Errorf("%w: this member has delivered an early message that the group will never order", ErrSuicide)

// Debts are the early messages that a reader has had, and that the log has yet to
// reach. They belong to the reader, and so pass from one incarnation to the next.
// The zero value is none.
type Debts struct {
	group    wire.GroupID
	accounts []*account
	count    int
	// The reader has had the events up to here from an earlier incarnation, so they settle nothing.
	settled wire.Order
	lost    error // one of them will never be settled

	// snapshotOwed says that the disk has had to do without a snapshot.
	snapshotOwed bool
}

// account is one sender's debts, the oldest first.
type account struct {
	sender wire.Member
	debts  []debt
}

// debt names a message by its bytes, since a restarted sender may use a chunk's number again.
type debt struct {
	after wire.Seq // no chunk that was read after this one, up to the end, told of a restart
	end   wire.Seq // the chunk that has its last byte
	sum   uint32
}

func debtSum(body []byte) uint32 { return crc32.Update(uint32(len(body)), wire.Castagnoli, body) }

// Lost reports whether the reader has had a message that will never be ordered.
func (d *Debts) Lost() bool { return d.lost != nil }

// of gives a sender's debts.
func (d *Debts) of(sender wire.MemberID) []debt {
	if a := d.find(sender); a != nil {
		return a.debts
	}
	return nil
}

func (d *Debts) find(sender wire.MemberID) *account {
	for _, a := range d.accounts {
		if a.sender.ID == sender {
			return a
		}
	}
	return nil
}

func (d *Debts) add(sender wire.Member, owed debt) {
	a := d.find(sender.ID)
	if a == nil {
		d.accounts = slices.DeleteFunc(d.accounts, func(a *account) bool { return len(a.debts) == 0 && len(d.accounts) >= wire.MaxMembers })
		a = &account{sender: sender}
		d.accounts = append(d.accounts, a)
	}
	a.debts = append(a.debts, owed)
	d.count++
}

func (d *Debts) drop(a *account, n int) {
	if d.count -= n; n == len(a.debts) {
		a.debts = a.debts[:0] // a steady trickle so allocates nothing
	} else {
		a.debts = a.debts[n:]
	}
}

// settle takes the early message that the log has at an order number, and reports
// whether the reader has had it.
func (d *Debts) settle(sender wire.MemberID, order wire.Order, body []byte) (had bool, err error) {
	a := d.find(sender)
	if a == nil || len(a.debts) == 0 || order <= d.settled {
		return false, nil
	}
	if a.debts[0].sum != debtSum(body) {
		return false, d.lose(a, len(a.debts))
	}
	d.drop(a, 1)
	return true, nil
}

// passed counts the debts that a cursor between two entries has left behind. A restart
// voids them at once, since the new run may never send as many chunks as it has lost.
func (a *account) passed(at *roster) int {
	rank := at.view.Rank(a.sender.ID)
	if rank == wire.NoRank {
		return len(a.debts)
	}
	n := 0
	for s := at.streams[rank]; n < len(a.debts) && (a.debts[n].end <= s.read || a.debts[n].after < s.restart); {
		n++
	}
	return n
}

// audit fails if the log has passed a debt without settling it. In a gap, the reader
// is told that it has missed events, and such a debt is void.
func (d *Debts) audit(at *roster, order wire.Order, gap bool) error {
	if order < d.settled {
		return nil
	}
	for _, a := range d.accounts {
		if n := a.passed(at); n != 0 && !gap {
			return d.lose(a, n)
		} else if n != 0 {
			d.drop(a, n)
		}
	}
	return nil
}

func (d *Debts) lose(a *account, n int) error {
	d.lost = fmt.Errorf("%w: the group went on without the last %d from %s, so discard what was done with them, and start this member again",
		ErrUnordered, n, a.sender.Name)
	return d.lost
}

// allowsSnapshot reports whether the reader's state is that of the log alone. If not,
// it notes that the disk is owed another chance.
func (d *Debts) allowsSnapshot() bool {
	d.snapshotOwed = d.count != 0
	return d.count == 0
}

// applyEarly puts an early message in its place in the log.
func (a *applier) applyEarly(body []byte, given bool) error {
	name, data, err := wire.SplitEarly(body)
	if err != nil {
		return err
	}
	event := Event{Kind: EventMessage, Sender: a.source.member, Data: data, Given: given, Early: a.early}
	if a.debts.count != 0 {
		if event.Had, err = a.debts.settle(event.Sender.ID, a.order+1, body); err != nil && !a.quiet {
			a.err = err
			return nil
		}
	}
	if len(name) != 0 {
		event.Subject = a.agent.Publish(a.order+1, 0, event.Sender.Name, name, data)
	}
	a.emit(event)
	return nil
}

// auditDebts follows each move of the cursor.
func (a *applier) auditDebts() {
	if a.inside {
		return
	}
	if a.quiet {
		a.debts.lost = nil
	}
	if err := a.debts.audit(a.roster, a.order, a.quiet); err != nil {
		a.err = err
	}
}

// rejoinDebts follows a checkpoint from a donor. With it comes a snapshot, which replaces
// all that the reader has had, or else a gap.
func (a *applier) rejoinDebts(group wire.GroupID, snapshot bool) {
	if snapshot || group != a.debts.group {
		a.debts = Debts{}
	}
	a.auditDebts()
}
