package clag

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// A restarted member calls this often, helloEvery apart, before it votes. That gives
	// a twin, a forced group and a log that contradicts its own the time to answer.
	rollCalls = 5
	// checkEvery spaces a member's Checks. The whole group makes about ten a second at most.
	checkEvery = time.Second
	askEvery   = groupview.Heartbeat / 4
)

// auditor finds out what a copied, rolled-back or emptied directory has done, by
// exchanging Checks with its own group and with any other.
type auditor struct {
	cfg      *Config
	port     *port
	standing *standing
	chunks   *chunkLog
	storage  storage
	delivery *delivery
	sentence *sentence

	calls    int // that are still to be made, and one for the wait after the last
	checkAt  wire.Time
	answerAt wire.Time // when another group may draw the next Check
	disputes disputes
	rivals   rivals

	// A group is named to others only once it is saved.
	named   wire.GroupID
	savedAt wal.Position
}

// calling reports whether the roll call lasts, during which the member takes no part in subruns.
func (a *auditor) calling() bool { return a.calls > 0 }

// ignores reports whether a frame of the group must be dropped.
func (a *auditor) ignores(from wire.MemberID, kind wire.Kind) bool {
	return a.disputes.with(from) != nil ||
		a.calling() && (kind == wire.KindRequest || kind == wire.KindDecision || kind == wire.KindHold || kind == wire.KindPoll)
}

func (a *auditor) group() wire.GroupID { return cmp.Or(a.standing.group, a.storage.home()) }

// order is how far this member's history is known to reach.
func (a *auditor) order() wire.Order {
	if a.cfg.Disk != nil && a.cfg.Disk.Segments.Last() != nil {
		if s := a.cfg.Disk.Segments.Before(a.chunks.ring.Last() + 1); s != nil {
			return max(s.Order, a.delivery.order)
		}
	}
	return a.delivery.order
}

// sumAt gives the sum of our final log up to an index, or zero if there is none to be had.
// It reports false if that is still to be saved, or is being read.
func (a *auditor) sumAt(index wire.Index) (wire.Sum, bool) {
	switch ring := &a.chunks.ring; {
	case a.standing.gc == nil || index > a.storage.deliverable():
		return 0, false
	case index == ring.Last():
		return a.standing.gc.Sum(), true
	case index >= ring.Oldest():
		return a.chunks.entry(index).Sum(), true
	}
	segment, kept := a.storage.withEntry(index)
	if segment == nil {
		return 0, !kept
	}
	return segment.Entry(index).Sum(), true
}

// latest is the proof of as much of our log as is saved.
func (a *auditor) latest() wire.Proof {
	if a.standing.gc == nil {
		return wire.Proof{}
	}
	index := a.storage.deliverable()
	sum, _ := a.sumAt(index)
	return wire.Proof{Index: index, Sum: sum}
}

func (a *auditor) send(to wire.MemberID, proof wire.Proof, ask bool) {
	st, group := a.standing, a.group()
	if disk := a.cfg.Disk; disk != nil && group != a.named {
		a.named, a.savedAt = group, disk.Backlog.Position()
	}
	if st.pledged == 0 || group == 0 || a.cfg.Disk != nil && a.cfg.Disk.Backlog.Saved() < a.savedAt {
		return
	}
	check := wire.Check{
		Name: a.cfg.Self.Name, Group: group, Founders: st.founders, Lineage: st.lineage(), Order: a.order(),
		Proof: proof, Ask: ask, Replaced: st.verdict.Replaced,
	}
	if st.gc != nil {
		check.Majority = st.gc.View().Size()/2 + 1
		check.Final, _ = st.gc.Final()
	}
	a.port.post(to, check.Append(a.port.frame), nil)
}

func (a *auditor) step(now wire.Time) wire.Time {
	st := a.standing
	if a.cfg.Disk == nil || st.pledged == 0 {
		return wire.Never
	}
	if st.superseded != 0 {
		st.ancestors = st.lineage()
	}
	if now >= a.checkAt {
		a.checkAt = now + max(checkEvery, time.Duration(len(a.chunks.held))*checkEvery/10)
		if a.calls = max(a.calls-1, 0); a.calling() {
			a.checkAt = now + helloEvery
		}
		a.send(wire.Everyone, a.latest(), a.calling())
		if st.isMember() && st.gc.HasMajority() {
			a.disputes = slices.DeleteFunc(a.disputes, func(d dispute) bool { return now-d.heardAt > disputeFor })
		}
	}
	// What is periodic rides on a step that comes anyway, since the group has a heartbeat.
	next := a.checkAt + 2*groupview.Heartbeat
	if a.calling() {
		next = a.checkAt
	}
	return min(next, a.ask(now))
}

// ask narrows down each dispute whose other side is still there.
func (a *auditor) ask(now wire.Time) wire.Time {
	next := wire.Never
	for i := range a.disputes {
		d := &a.disputes[i]
		if d.settled() || now-d.heardAt > disputeFor {
			continue
		}
		if now >= d.askAt {
			d.askAt = now + askEvery
			if sum, ok := a.sumAt(d.middle()); ok {
				a.send(d.id, wire.Proof{Index: d.middle(), Sum: sum}, true)
			}
		}
		next = min(next, d.askAt)
	}
	return next
}

func (a *auditor) onCheck(now wire.Time, from wire.MemberID, frame []byte) error {
	var check wire.Check
	if err := check.Decode(frame); err != nil {
		return err
	}
	switch group := a.group(); {
	case group == 0 || a.cfg.Features == 0:
	case check.Group != group:
		a.meet(now, from, &check)
	case a.cfg.Disk == nil || a.storage.home() != group:
	case check.Replaced != 0:
		a.supersede(check.Replaced)
	default:
		a.compare(now, from, &check)
	}
	return nil
}

// supersede also passes the news on, to members that the forced group may not reach.
func (a *auditor) supersede(by wire.GroupID) {
	a.sentence.supersede(by)
	a.send(wire.Everyone, wire.Proof{}, false)
}

// compare takes a Check of our own group.
func (a *auditor) compare(now wire.Time, from wire.MemberID, check *wire.Check) {
	st := a.standing
	if len(check.Lineage) > len(st.lineage()) {
		st.superseded, st.ancestors = check.Lineage[0], check.Lineage
	}
	own, ok := a.sumAt(check.Proof.Index)
	against := own
	if own == 0 && a.crossedBy(check) {
		against, ok = wire.Origin, true // which is the sum of no entry
	}
	if !ok {
		// It is further on, and so is the one who can compare.
		if check.Ask && st.gc != nil && check.Proof.Index > a.storage.deliverable() {
			a.send(from, a.latest(), false)
		}
		return
	}
	begun := a.disputes.weigh(now, from, check, against)
	if begun {
		st.gc.Distrust()
	}
	// One that is behind cannot see the difference in what we send unasked.
	if d := a.disputes.with(from); check.Ask || d != nil && (begun || now >= d.askAt && d.settled()) {
		if a.send(from, wire.Proof{Index: check.Proof.Index, Sum: own}, false); d != nil && d.settled() {
			d.askAt = now + checkEvery/2
		}
	}
	if first, lost := a.disputes.lost(st.gc.View().Members, st.isMember() && st.gc.HasMajority()); lost {
		a.sentence.contradict(first)
	}
}

// crossedBy reports whether the stamps alone show that a log is not ours. They are all
// that there is to go by once the two logs retain no entry in common.
func (a *auditor) crossedBy(check *wire.Check) bool {
	if a.standing.gc == nil || check.Proof.Index != check.Final.Index {
		return false
	}
	final, _ := a.standing.gc.Final()
	return final.Crosses(check.Final)
}

// meet takes a Check of another group.
func (a *auditor) meet(now wire.Time, from wire.MemberID, check *wire.Check) {
	st := a.standing
	if home := a.storage.home(); home != 0 && slices.Contains(check.Lineage, home) {
		a.supersede(check.Group)
		return
	}
	if check.Replaced != 0 || check.Founders != st.founders && !slices.Contains(st.lineage(), check.Group) {
		return
	}
	var addr netip.AddrPort
	if a.cfg.AddressOf != nil {
		addr = a.cfg.AddressOf(from)
	}
	// A durable member of a group that ours has superseded is about to stop.
	if a.cfg.Disk == nil || !slices.Contains(st.lineage(), check.Group) {
		a.rivals.note(now, from, Rival{Name: check.Name, Addr: addr, Group: check.Group, Order: check.Order})
	}
	if check.Ask {
		a.send(from, wire.Proof{}, false)
	}
}

// onForeign takes any frame of another group, and asks what that group is.
func (a *auditor) onForeign(now wire.Time, from wire.MemberID, kind wire.Kind) {
	if (kind == wire.KindDecision || kind == wire.KindRequest || kind == wire.KindHold) && now >= a.answerAt {
		a.answerAt = now + groupview.Heartbeat
		a.send(from, wire.Proof{}, true)
	}
}

// yield says why a member with no group at work gives way to a rival that is, or nil
// if it does not. It never does to a shorter history. Pledged is the rival's.
func (a *auditor) yield(now wire.Time, group wire.GroupID, pledged wire.Features) error {
	if pledged == 0 || a.standing.pledged == 0 {
		return fmt.Errorf("%w under the same names, and either may have the longer history: %s", ErrOtherGroup, keepDirectory)
	}
	for _, r := range a.rivals.list(now, a.order()) {
		if r.Group == group && r.Order >= r.OwnOrder && a.delivery.replay == nil {
			return fmt.Errorf("%w under the same names: %v: %s", ErrOtherGroup, r, keepDirectory)
		}
	}
	return nil
}
