package uic

import (
	"fmt"
	"log/slog"
	"runtime"
	"time"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/net/udp"
)

const (
	// maxNotes bounds the news that waits for a slow logger. More is dropped.
	maxNotes  = 256
	lookEvery = 500 * time.Millisecond
	// repeatAfter spaces the log lines about one lasting condition.
	repeatAfter = 10 * time.Second

	unusedStateCure = "start the service here instead, or if its state is needed no more, replace this member by one with an empty directory"
)

type noteKind uint8

const (
	noteView noteKind = iota
	noteLost
	noteRegained
	noteZombie
	noteRejoin
	noteForced
	noteNoSnapshot
	noteTorn
	noteNetwork
	noteUnusedState
)

// note is news from under the driver's lock, where nothing is logged, since a
// logger is the user's code and may block.
type note struct {
	kind   noteKind
	view   *groupview.View
	order  Order
	err    error
	change *udp.Change
}

// notes wait for the monitor. They need no lock.
type notes chan note

func (c notes) add(n note) {
	select {
	case c <- n:
	default:
	}
}

// monitor writes the log.
type monitor struct {
	driver  *driver
	machine *memberMachine
	log     *slog.Logger
	last    Status
	said    map[string]saying // by message, of which there is a fixed set

	outage   bool // of multicast, as last logged
	datagram int  // its size, as last logged
}

type saying struct {
	at     time.Time
	detail string
}

func (m *monitor) run() {
	m.said = map[string]saying{}
	if t := m.machine.net.host.udp; t != nil && t.Site().Polling != nil && runtime.GOOS == "linux" {
		m.log.Info("polling for changes of the network, since the kernel's notices are refused", "reason", t.Site().Polling)
	}
	ticker := time.NewTicker(lookEvery)
	defer ticker.Stop()
	for {
		select {
		case n := <-m.machine.notes:
			m.write(n)
		case <-ticker.C:
			m.look()
		case <-m.driver.done:
			for range len(m.machine.notes) {
				m.write(<-m.machine.notes)
			}
			return
		}
	}
}

func (m *monitor) write(n note) {
	switch n.kind {
	case noteView:
		m.log.Info("new view", "view", n.view.Number, "members", n.view.Names(n.view.All()), "order", n.order)
	case noteLost:
		m.log.Warn("lost the majority: delivering nothing new until it is back", "order", n.order)
	case noteRegained:
		m.log.Info("regained the majority")
	case noteZombie:
		m.log.Error("delivering no more, but voting until the group can do without this member", "reason", n.err)
	case noteRejoin:
		m.log.Warn("joining again as a new member", "reason", n.err)
	case noteForced:
		m.log.Warn("going on alone as a new group, on the operator's word")
	case noteNetwork:
		logChange(m.log, *n.change)
	case noteTorn:
		m.log.Warn("dropped a write that did not finish from the end of the log; the others have what it lacks")
	case noteUnusedState:
		m.log.Warn("the data directory has a service's snapshot, and this member runs none, so it keeps all of the log from there on: "+
			unusedStateCure, "dir", m.machine.cfg.DataDir)
	case noteNoSnapshot:
		m.log.Error("cannot take a snapshot: a joiner will ask another member, and a log on disk grows until there is one", "reason", n.err)
	}
}

// due reports whether to log a lasting condition now: when its detail has
// changed, and otherwise now and then.
func (m *monitor) due(message, detail string) bool {
	if last, ok := m.said[message]; ok && last.detail == detail && time.Since(last.at) < repeatAfter {
		return false
	}
	m.said[message] = saying{time.Now(), detail}
	return true
}

func (m *monitor) warn(message string, names []string) {
	switch {
	case !m.due(message, fmt.Sprint(names)):
	case len(names) == 0:
		m.log.Warn(message)
	default:
		m.log.Warn(message, "members", names)
	}
}

// warnWaiting also says where the member listens, since a wrong interface looks like
// a network on which nobody is.
func (m *monitor) warnWaiting(message string, names []string) {
	waiting := *m
	if at := m.machine.net.host.listening(); at != "" {
		waiting.log = m.log.With("listening", at)
	}
	waiting.warn(message, names)
}

var problems = map[clag.Problem]string{
	clag.ProblemFounders:      "waiting for founders",
	clag.ProblemOtherFounders: "waiting: these members were given another list of founders, so give every founder the same peers, and a newcomer none",
	clag.ProblemOtherProgram:  "waiting: these founders would apply the log differently, so start all with package primary, all with package object, or none with either",
	clag.ProblemNoGroup:       "waiting for a running group to join: this member is not a founder of a new one",
	clag.ProblemSurvivors:     "waiting for the members of an existing group: if they are gone for good, restart this one as a founder",
	clag.ProblemNoMajority:    "waiting to join a group that has lost its majority: bring that back, or force a new group on a survivor",
	clag.ProblemCatchingUp:    "waiting to be admitted: catching up with the group",
	clag.ProblemNameInView:    "waiting for the group to exclude the earlier process that had this name",
	clag.ProblemAbsentVoters:  "waiting to be admitted: the group would have no majority without this member, so start these absent voters or remove them",
	clag.ProblemFull:          "waiting for a place: the group has 64 members, so one must leave first",
}

func (m *monitor) look() {
	var status Status
	var inner clag.Status
	var net networkStatus
	var damage error
	var found []error
	m.driver.do(func() {
		status, inner = m.machine.status(m.driver.err != nil)
		net, damage = m.machine.networkStatus(&status), m.machine.current.entity.Damage()
		found = m.machine.current.entity.TakeDamage()
	})
	for _, cause := range found {
		m.log.Warn("found a damaged file, and mends it from another member: check this disk", "cause", cause)
	}
	if message, ok := problems[inner.Problem]; ok {
		m.warnWaiting(message, inner.Names)
	}
	m.lookAtHost(&status)
	m.lookAtLinks(&status)
	m.lookAtNetwork(&status, &net)
	m.lookAtPaths(&status)
	m.lookAtQueues(&status)
	m.lookAtGroup(&status, inner.Stuck, damage)
	if inner.Stranded {
		m.warn("what follows this member's log is on no disk that answers, and those who answer are leaving or still replaying, "+
			"so none can take it in anew: start every member, also one that was leaving, and keep every directory", nil)
	}
	if len(status.HeldBackBy) != 0 && status.Order == m.last.Order {
		m.warn("held back by members that do not read their messages", status.HeldBackBy)
	}
	if status.Counters.SendErrors > m.last.Counters.SendErrors && m.due("send", "") {
		m.log.Warn("cannot send some datagrams, and will repeat them", "reason", net.sendErr)
	}
	m.last = status
}

// lookAtGroup logs what puts the log or its copies at risk.
func (m *monitor) lookAtGroup(status *Status, stuck bool, damage error) {
	if status.Features&^m.last.Features != 0 && m.due("features", fmt.Sprint(status.Features)) {
		m.log.Info("every member has these features, so they are on, and older releases are refused", "features", status.Features.Names())
	}
	for _, watch := range [...]struct {
		holds   func(*MemberStatus) bool
		message string
	}{
		{func(s *MemberStatus) bool { return s.Differs == "DataDir" }, "some members have a data directory and others none, so a power cut can lose messages: give each one"},
		{func(s *MemberStatus) bool { return s.Differs == "Replies" }, "some members answer clients and others confirm with an empty reply: give every founder the same Replies"},
		{func(s *MemberStatus) bool { return s.Differs == "State" }, "members apply the log differently: start all with package primary, all with package object, or none with either"},
		{func(s *MemberStatus) bool { return s.Differs == "MinVoters" }, "members differ in how many voters they keep: give each the same"},
	} {
		var names []string
		for i := range status.Members {
			if watch.holds(&status.Members[i]) {
				names = append(names, status.Members[i].Name)
			}
		}
		if len(names) != 0 {
			m.warn(watch.message, names)
		}
	}
	if len(status.Rivals) != 0 && m.due("rival", "") {
		m.log.Error("another group has the same founders: stop the one with the shorter history, and keep every directory", "rivals", status.Rivals)
	}
	if len(status.Contradicts) != 0 {
		m.warn("these members' logs contradict this one's: start every member, so that a majority settles it, and keep every directory", status.Contradicts)
	}
	if damage != nil && m.due("damage", damage.Error()) {
		m.log.Error("voting on with a damaged log, which is mended as soon as another member can supply it", "cause", damage)
	}
	if status.Disk.Incomplete != m.last.Disk.Incomplete && len(status.Members) != 0 && !status.Disk.Incomplete {
		m.log.Info("holds all of the log that the others retain", "from", status.Disk.Oldest)
	}
	if status.Disk.Incomplete && status.Majority && status.Features == 0 && m.last.Disk.Incomplete && m.last.Majority {
		m.warn("the older log is copied once every member runs this release: upgrade the others", nil)
	}
	if stuck {
		m.warn("the group goes on, and nothing that this member asks for arrives: run 'urgcnode doctor', which finds a link that drops large datagrams", nil)
	}
	if len(status.Refused) != 0 {
		m.warn("refusing processes that lack a feature which the group has switched on: upgrade them", status.Refused)
	}
}

// lookAtNetwork logs each change between multicast and unicast once, and whatever
// keeps others away.
func (m *monitor) lookAtNetwork(status *Status, net *networkStatus) {
	if net.seedErr != nil && m.due("seed", "") {
		m.log.Warn("cannot resolve a seed, and will keep trying", "reason", net.seedErr)
	}
	for _, p := range net.problems {
		if m.due(p.message, "") {
			m.log.Warn(p.message, "detail", p.detail)
		}
	}
	switch outage := len(net.unicastTo)+len(net.unicastFrom) != 0; {
	case m.machine.cfg.NoMulticast || !status.Majority || outage == m.outage:
	case outage:
		m.outage = true
		m.log.Warn("multicast does not get through, so using unicast: 'urgcnode doctor' says why", "to", net.unicastTo, "from", net.unicastFrom)
	default:
		m.outage = false
		m.log.Info("multicast reaches every member again")
	}
}
