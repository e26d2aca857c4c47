package clag

import (
	"slices"
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// A member announces its profile every announceEvery while a feature is still to
	// be switched on. Afterwards the whole group makes about ten a second at most.
	announceEvery = 250 * time.Millisecond
	announceRest  = time.Second
	// staleAfter is how many periods a member may answer, and announce nothing,
	// before it is taken to have gone back to the first release.
	staleAfter = 8
	// comebackWithin is how long features wait for a process of an older release
	// that is out of the view, so that it can restart as it is.
	comebackWithin = 10 * time.Minute
	// refusedFor is how long a refusal is reported.
	refusedFor = 5 * time.Second
)

// negotiator switches features on, in three steps:
//
//  1. Each member announces what it has, and what it has heard all to have.
//  2. When all have heard all to have a feature, each pledges it: it saves that, so
//     that no older release opens its directory, and admits only those who pledge too.
//  3. Whoever has heard the whole view pledge writes the switch into the log.
//
// So every voter has pledged all that is on. A joiner that lacks a feature was admitted
// by a coordinator that had not pledged. Its entry is then older than the switch, and
// ends the view that the switch names.
type negotiator struct {
	cfg      *Config
	port     *port
	standing *standing
	storage  storage
	delivery *delivery
	sender   *sender

	view      *groupview.View
	profiles  []heardProfile // by rank in view
	changedAt wire.Time      // when a profile last changed
	older     []outsider     // that may yet come back, at most wire.MaxMembers
	refused   []outsider     // likewise

	announced   wire.Profile
	announcedAt wire.Time
	switched    wire.Features // by our own record, in this view
	dueAt       wire.Time     // until then nothing changes but by a frame
}

type heardProfile struct {
	wire.Profile
	condition wire.Condition
	heardAt   wire.Time // or when we began to listen for it
}

// outsider is a process outside the view that lacks some feature.
type outsider struct {
	name   string
	has    wire.Features
	seenAt wire.Time
}

func note(list []outsider, o outsider) []outsider {
	list = slices.DeleteFunc(list, func(other outsider) bool { return other.name == o.name })
	return append(list[max(0, len(list)+1-wire.MaxMembers):], o)
}

func (n *negotiator) period() time.Duration {
	if !n.delivery.registry.Features.Covers(n.cfg.Features) {
		return announceEvery
	}
	return max(announceRest, time.Duration(n.view.Size())*announceRest/10)
}

// track carries what is known over to the latest view.
func (n *negotiator) track(now wire.Time) {
	view := n.standing.gc.View()
	if view == n.view {
		return
	}
	profiles := make([]heardProfile, view.Size())
	for r := range profiles {
		profiles[r].heardAt = now
	}
	for r, p := range n.profiles {
		if m := n.view.Members[r]; view.Rank(m.ID) != wire.NoRank {
			profiles[view.Rank(m.ID)] = p
		} else if m.Name != n.cfg.Self.Name {
			n.sighted(now, m.Name, p.Has)
		}
	}
	// We cannot know what a founder has that was gone before we started.
	for _, name := range n.cfg.Founders {
		if n.view == nil && n.standing.pledged == 0 && name != n.cfg.Self.Name && view.Named([]string{name}) == 0 {
			n.sighted(now, name, 0)
		}
	}
	n.view, n.profiles, n.switched, n.announced, n.dueAt = view, profiles, 0, wire.Profile{}, now
}

// sighted notes what the latest process with some name has.
func (n *negotiator) sighted(now wire.Time, name string, has wire.Features) {
	if n.older = note(n.older, outsider{name, has, now}); has.Covers(n.cfg.Features) {
		n.older = n.older[:len(n.older)-1]
	}
}

// accepts reports whether a process outside the view may read the log. One that may
// not is told so. Name may be empty.
func (n *negotiator) accepts(now wire.Time, from wire.MemberID, name string, has wire.Features) bool {
	// The first release runs no program, and would take one's snapshot for its own.
	if n.standing.accepts(has) && (has != 0 || n.cfg.Program == "") {
		if name != "" && n.cfg.Features != 0 {
			n.sighted(now, name, has)
		}
		return true
	}
	n.refuse(now, from, name, has)
	return false
}

// refuse notes a joiner or a client that is too old. A later release is told so by
// the answer that it gets anyway, but the first understands only a hint.
func (n *negotiator) refuse(now wire.Time, from wire.MemberID, name string, has wire.Features) {
	if name != "" {
		n.refused = note(n.refused, outsider{name, has, now})
	}
	if has == 0 && n.cfg.HintUpgrade != nil {
		n.cfg.HintUpgrade(from)
	}
}

// hear takes a member's profile.
func (n *negotiator) hear(now wire.Time, from wire.MemberID, learn *wire.Learn) {
	if n.track(now); n.cfg.Features == 0 {
		return
	}
	known := &n.profiles[n.view.Rank(from)]
	if known.Has == 0 {
		n.announced = wire.Profile{} // it may not know us either
	}
	if known.Profile != learn.Profile {
		n.dueAt, n.changedAt = now, now
	}
	*known = heardProfile{learn.Profile, learn.Condition, now}
	n.sighted(now, learn.Name, learn.Profile.Has)
}

func (n *negotiator) step(now wire.Time) wire.Time {
	st := n.standing
	if n.cfg.Features == 0 {
		return wire.Never
	}
	if n.track(now); !st.isMember() {
		return wire.Never
	}
	// What is periodic rides on a step that comes anyway, since the group has a heartbeat.
	if now < n.dueAt {
		return n.dueAt + 2*groupview.Heartbeat
	}
	// Each announcement can prompt one from every other member, so a large group gathers them.
	if rest := n.announcedAt + time.Duration(n.view.Size()/10)*10*time.Millisecond; now < rest && n.announcedAt != 0 {
		return rest
	}
	n.forget(now)
	own := &n.profiles[st.gc.Self()]
	own.Profile = wire.Profile{Has: n.cfg.Features, Release: n.cfg.Release}
	own.Common = n.shared(func(p *wire.Profile) wire.Features { return p.Has })
	for _, o := range n.older {
		own.Common &= o.has | st.pledged
	}
	st.pledged |= n.shared(func(p *wire.Profile) wire.Features { return p.Common | p.Pledged })
	own.Pledged = st.pledged
	before := own.condition
	if own.condition = n.ownCondition(); alarms(&before) != alarms(&own.condition) || own.Profile != n.announced || now+announceEvery/2 >= n.announcedAt+n.period() {
		learn := wire.Learn{Name: n.cfg.Self.Name, Announces: true, Condition: own.condition, Profile: own.Profile}
		n.port.post(wire.Everyone, learn.Append(n.port.frame), nil)
		n.announced, n.announcedAt = own.Profile, now
	}
	n.switchOn(n.shared(func(p *wire.Profile) wire.Features { return p.Pledged }))
	n.dueAt = now + announceEvery
	return n.dueAt + 2*groupview.Heartbeat
}

func (n *negotiator) ownCondition() wire.Condition {
	return wire.Condition{
		Durable: n.storage.traits().resumes, Replies: n.delivery.agent.Table().Replies, MinVoters: n.cfg.MinVoters,
		Behind: n.delivery.behind() || n.standing.stuck, Disk: n.storage.condition(), HasState: n.cfg.HasState, Program: n.cfg.Program,
	}
}

// alarms are the parts of a condition that others should hear of at once.
func alarms(c *wire.Condition) [3]bool { return [...]bool{c.Behind, c.Disk.Incomplete, c.Disk.Damaged} }

// condition is what a member of the view last announced, if it has.
func (n *negotiator) condition(id wire.MemberID) (c wire.Condition, known bool) {
	if id == n.cfg.Self.ID {
		return n.ownCondition(), true
	}
	if n.profile(id).Has == 0 {
		return c, false
	}
	return n.profiles[n.view.Rank(id)].condition, true
}

// shared is what every member's profile has in one field.
func (n *negotiator) shared(field func(*wire.Profile) wire.Features) wire.Features {
	all := n.cfg.Features
	for i := range n.profiles {
		all &= field(&n.profiles[i].Profile)
	}
	return all
}

func (n *negotiator) forget(now wire.Time) {
	n.older = slices.DeleteFunc(n.older, func(o outsider) bool { return now-o.seenAt > comebackWithin })
	for r := range n.view.All().Ranks {
		if n.profiles[r].Pledged == 0 && n.standing.gc.Watch().Peer(r).AnsweredAt > n.profiles[r].heardAt+staleAfter*n.period() {
			n.profiles[r].Profile = wire.Profile{}
		}
	}
}

func (n *negotiator) switchOn(pledged wire.Features) {
	if !n.delivery.current() || (n.delivery.registry.Features | n.switched).Covers(pledged) {
		return
	}
	op := wire.GroupOp{Kind: wire.GroupSwitch, View: n.view.Number, Features: pledged}
	// In a group of its first size, a founder that is missing has been replaced.
	if n.view.Size() < len(n.cfg.Founders) {
		op.Names = n.cfg.Founders
	}
	n.sender.submit(&op)
	n.switched = pledged
}

// lacking names those for whom a feature waits. It is empty while that is not known yet.
func (n *negotiator) lacking(now wire.Time, f wire.Features) (names []string) {
	sure := false
	for r, p := range n.profiles {
		if m := n.view.Members[r]; m.ID != n.cfg.Self.ID && !p.Has.Covers(f) && (p.Has != 0 || now-p.heardAt > announceRest) {
			names, sure = append(names, m.Name), sure || p.Has != 0 || n.unannounced(now, m.ID, p.heardAt)
		}
	}
	if !sure {
		names = nil
	}
	for _, o := range n.older {
		if !o.has.Covers(f) && !slices.Contains(names, o.name) {
			names = append(names, o.name)
		}
	}
	// Another member may know of one that we never met.
	for r, p := range n.profiles {
		if len(names) == 0 && p.Has.Covers(f) && !p.Common.Covers(f) && now-n.changedAt > 3*announceRest {
			names = append(names, "those that "+n.view.Members[r].Name+" names when it is asked")
		}
	}
	return names
}

// unannounced reports whether a member would have announced itself by now, if it could. One that is
// merely slow has not answered either, and gets as long as it takes to exclude it.
func (n *negotiator) unannounced(now wire.Time, id wire.MemberID, since wire.Time) bool {
	gc := n.standing.gc
	r := gc.View().Rank(id)
	return now-since > n.cfg.ExcludeAfter || r != wire.NoRank && gc.Watch().Peer(r).AnsweredAt > since+announceRest
}

// lately names those that were refused a moment ago.
func (n *negotiator) lately(now wire.Time) (names []string) {
	for _, o := range n.refused {
		if now-o.seenAt < refusedFor {
			names = append(names, o.name)
		}
	}
	return names
}

// profile is what a member of the view has announced.
func (n *negotiator) profile(id wire.MemberID) wire.Profile {
	if id == n.cfg.Self.ID {
		return wire.Profile{Has: n.cfg.Features, Pledged: n.standing.pledged, Release: n.cfg.Release}
	}
	if n.view == nil || n.view.Rank(id) == wire.NoRank {
		return wire.Profile{}
	}
	return n.profiles[n.view.Rank(id)].Profile
}
