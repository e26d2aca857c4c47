package clag

import (
	"crypto/sha256"
	"encoding/binary"
	"strings"
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

// ageMargin is the difference in age below which neither of two processes with one
// name can be called the first.
const ageMargin = 100 * time.Millisecond

// announcer tells other processes who this one is, and where its group stands.
type announcer struct {
	cfg       *Config
	born      wire.Time
	port      *port
	standing  *standing
	storage   storage
	snapshots *snapshotSender
	delivery  *delivery

	founding *wire.Point // if we were there, for founders that missed it
	askAt    wire.Time   // when to ask another group who it is
}

// Digest stands for a sorted list of founders.
func Digest(founders []string) wire.Digest {
	if len(founders) == 0 {
		return 0
	}
	sum := sha256.Sum256([]byte(strings.Join(founders, ",")))
	return wire.Digest(binary.BigEndian.Uint64(sum[:]))
}

// founders are those with whom this process may found a group. One whose directory
// has had a group founds no other.
func (a *announcer) founders() []string {
	if a.storage.home() != 0 {
		return nil
	}
	return a.cfg.Founders
}

func (a *announcer) sendHello(now wire.Time, to, follows wire.MemberID, knows bool) {
	hello := wire.Hello{
		Name: a.cfg.Self.Name, Age: now - a.born, Founders: Digest(a.founders()), Follows: follows, Knows: knows,
		Has: a.cfg.Features, Program: a.cfg.Program,
	}
	a.port.post(to, hello.Append(a.port.frame), nil)
}

func (a *announcer) age(now wire.Time) time.Duration {
	if a.standing.isMember() {
		return wire.MemberAge
	}
	return now - a.born
}

// defendName refuses a process with our name, unless that one was first.
func (a *announcer) defendName(now wire.Time, other wire.MemberID, otherAge time.Duration) {
	if age := a.age(now); age > otherAge+ageMargin || age+ageMargin >= otherAge && a.cfg.Self.ID < other {
		refuse := wire.Refuse{To: other, Age: age}
		a.port.post(other, refuse.Append(a.port.frame), nil)
	}
}

// yields reports whether a refusal holds. Its sender may have judged by a Hello that
// lay long in its queue.
func (a *announcer) yields(now wire.Time, refuse *wire.Refuse) bool {
	return refuse.To == a.cfg.Self.ID && refuse.Age+2*ageMargin >= a.age(now)
}

// greet is a member's answer to a Hello.
func (a *announcer) greet(to wire.MemberID) {
	if a.founding != nil && a.standing.gc.View().Rank(to) != wire.NoRank && a.founding.Rank(to) != wire.NoRank {
		a.sendFounding(to)
	} else {
		a.sendBase(to)
	}
}

func (a *announcer) sendFounding(to wire.MemberID) {
	base := wire.Base{Point: *a.founding, To: to, Founders: a.standing.founders}
	a.port.post(to, base.Append(a.port.frame), nil)
}

func (a *announcer) sendBase(to wire.MemberID) {
	base := a.base(to)
	a.port.post(to, base.Append(a.port.frame), nil)
}

// turnAway tells a process that is too old that a group exists, so that it founds no
// other, and that it can get neither a snapshot nor any of the log.
func (a *announcer) turnAway(to wire.MemberID) {
	base := a.base(to)
	base.Donates, base.Oldest = false, base.Final.Index+1
	a.port.post(to, base.Append(a.port.frame), nil)
}

// base describes the group as it stands here.
func (a *announcer) base(to wire.MemberID) wire.Base {
	st := a.standing
	view := st.gc.View()
	final, frontier := st.gc.Final()
	return wire.Base{
		Point: wire.Point{Final: final, View: view.Number, Members: view.Members, Frontier: frontier},
		To:    to, Founders: st.founders, Oldest: a.storage.oldest(), Supersedes: st.superseded,
		Settled:  st.isMember() && st.gc.Settled() >= view.Number && st.gc.HasMajority(),
		Donates:  a.delivery.current() && a.snapshots.room(),
		HasState: a.cfg.HasState, Pledged: st.pledged, Sum: st.gc.Sum(),
	}
}

// onReport tells a process that still takes itself for a member that it is not.
func (a *announcer) onReport(from wire.MemberID, report *wire.Report) {
	if view := a.standing.gc.View(); report.View < view.Number && view.Rank(from) == wire.NoRank {
		a.sendBase(from)
	}
}

// onForeign takes a frame of another group. A durable member that does not see its
// own at work asks what that group is. The members of a group that an operator gave
// up are told so.
func (a *announcer) onForeign(now wire.Time, from wire.MemberID, group wire.GroupID, kind wire.Kind) {
	st := a.standing
	if kind == wire.KindDecision && a.storage.traits().resumes && now >= a.askAt && (!st.isMember() || !st.gc.HasMajority()) {
		a.askAt = now + groupview.Heartbeat
		a.sendHello(now, from, 0, true)
	}
	if st.superseded != 0 && group == st.superseded && (kind == wire.KindRequest || kind == wire.KindHold) {
		a.sendBase(from)
	}
}
