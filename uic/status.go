package uic

import (
	"cmp"
	"net/netip"
	"strings"
	"time"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

// Status is what a member knows at one moment. Later releases may add fields.
type Status struct {
	Name string
	// View is the latest view. It is zero while the member is not in one.
	View View
	// Majority says that the member is in a view, and sees the group turn.
	Majority bool
	// Order is that of the last event that is ready for the application.
	Order Order
	// Coordinator is the member whose turn it is to decide.
	Coordinator string
	// WaitReason says, in words for people, why the member is not in a view.
	WaitReason string
	// WaitingFor names the founders that have not been heard yet.
	WaitingFor []string
	// Listening says, in words for people, at which address and on which interface.
	// It is empty with a Config.Transport.
	Listening string
	// NetworkProblems gives, in words for people, the cause and the cure of whatever
	// may keep this member from others, or a client from it.
	NetworkProblems []string
	// HeldBackBy names the members that have left so much unread that the
	// group may order no more.
	HeldBackBy []string
	// Members has an item for each member of View, this one included.
	Members []MemberStatus
	// Missing names those who joined, have neither left nor been removed, and are not in
	// View. A founder with no DataDir stays listed when it has left.
	Missing []string
	// AbsentVoters names those of Missing that keep their votes; see Config.MinVoters.
	AbsentVoters []string
	// Features are those that the group has switched on.
	Features Features
	// Refused names the processes that are being turned away for lack of one.
	Refused []string
	// Rivals describes, in words for people, the members of other groups that have the
	// same founders. Clients may be split between the groups.
	Rivals []string
	// Contradicts names the members whose logs differ from this one's.
	Contradicts []string
	// Sessions counts the clients' sessions in the whole group.
	Sessions int
	// Queues describes the work queues, the oldest first.
	Queues []QueueStatus
	// LocksHeld and LockWaiters count the group's locks that have a holder, and the calls
	// that wait for one. Member.Locks lists them.
	LocksHeld, LockWaiters int
	// DecidedNames and DecidedBytes measure what Member.Decisions lists.
	DecidedNames, DecidedBytes int
	// HistoryUsed is how much of Config.HistoryBytes is in use.
	HistoryUsed int
	// DatagramBytes is the size of the largest datagram that the member sends to all.
	// It follows the narrowest path to any of them, and leaves out the IP and UDP headers.
	DatagramBytes int
	// Disk is zero without a Config.DataDir.
	Disk     DiskStatus
	Counters Counters
}

// DiskStatus describes a member's data directory.
type DiskStatus struct {
	// Resuming says that the member has yet to see its group at work after a
	// restart, or is reading its way through the log. Until then it confirms nothing.
	Resuming bool
	// Bytes is the size of the log, with its checkpoints and its snapshot.
	Bytes int64
	// Oldest is the order number at which the log begins, or zero if there is none.
	Oldest Order
	// Syncs counts the batches that were saved since Open, and SyncTime is how long
	// they took. It includes the one under way, so it shows a disk that hangs.
	Syncs    uint64
	SyncTime time.Duration
	// Incomplete says that the member has yet to copy some of the log that others
	// retain, so that they must not be replaced yet.
	Incomplete bool
	// Damaged says that some of the log cannot be read, and is not mended yet.
	Damaged bool
	// Hung says that a write has been under way for 2 s or more. The member neither
	// votes nor delivers until it ends.
	Hung bool
	// TooSmall says that the disk will be full before the log has Config.RetainBytes.
	TooSmall bool
}

// MemberStatus is what one member knows of one in its view.
type MemberStatus struct {
	Name string
	// Mute says that nobody has heard it for a rotation and some heartbeats, or,
	// without a majority, that this member has not heard it for some seconds.
	Mute bool
	// Unheard says that the group hears it, and this member has not for some seconds.
	// Its messages then come by way of other members.
	Unheard bool
	// Skipped says that it is passed over as coordinator.
	Skipped bool
	// VotesOnly says that it delivers no more, and stays because the group needs its vote.
	VotesOnly bool
	// Lag counts the final decisions that it has not reported as read.
	Lag uint64
	// Multicast says that this member's multicasts reach it. Otherwise it is
	// sent unicast copies, and has been for a second or more.
	Multicast bool
	// Addr is where this member reaches it, or zero if that is not known.
	Addr netip.AddrPort
	// DatagramBytes is as in Status, for what is sent to it alone. For this member
	// it is the most that its own interface and Config.MTU allow.
	DatagramBytes int
	// Release and Features are what it has announced. The first release announces nothing.
	Release  string
	Features Features
	// Durable says that it has announced a DataDir, and Disk is what it says of that.
	// Syncs, SyncTime, Hung and TooSmall are left out.
	Durable bool
	Disk    DiskStatus
	// Differs names a setting in which it must agree with this member, and does not:
	// "DataDir", "Replies", "MinVoters", or "State" if another package runs its service.
	Differs string
}

// Counters count since Open.
type Counters struct {
	Decisions         uint64 // made as coordinator
	Holds             uint64 // sent as coordinator
	NACKs             uint64 // sent on waiting too long in a subrun
	Skips             uint64 // subruns that a majority gave up
	Recoveries        uint64 // times that this member asked for what it missed
	RepeatedDatagrams uint64 // of payload that it sent again for others
	SentDatagrams     uint64
	SendErrors        uint64 // sends that the system refused
	Dropped           Drops
}

// Drops count the datagrams that were refused, by reason.
type Drops struct {
	Malformed    uint64
	Oversized    uint64
	OtherVersion uint64 // of the wire format
	OtherCluster uint64
	OtherGroup   uint64 // the same cluster name, but another founding
	OtherMode    uint64 // encrypted where this member is insecure, or the reverse
	Damaged      uint64 // changed on the way, or sealed under another key
	Replayed     uint64
}

// Status describes the member.
func (m *Member) Status() Status {
	var status Status
	m.driver.do(func() {
		status, _ = m.machine.status(m.driver.err != nil)
		m.machine.describeNetwork(&status)
	})
	return status
}

func (m *memberMachine) status(stopped bool) (Status, clag.Status) {
	inc := m.current
	inner := inc.entity.Status(m.clock.now())
	s := Status{Name: m.cfg.Name, Order: Order(m.replica.Order()), Counters: inc.addCounters(m.past, inner.Counters)}
	s.DatagramBytes = inc.link.PathSize(wire.Everyone)
	s.Counters.SentDatagrams, s.Counters.SendErrors = m.net.sent, m.net.sendErrors
	if m.disk != nil {
		s.Disk = m.disk.status(inner.Resuming)
		s.Disk.Incomplete, s.Disk.Damaged = inner.Disk.Incomplete, inner.Disk.Damaged
	}
	for _, rival := range inner.Rivals {
		s.Rivals = append(s.Rivals, rival.String())
	}
	if s.Contradicts = inner.Contradicts; inner.Problem == clag.ProblemFounders {
		s.WaitingFor = inner.Names
	}
	v := inner.View
	if v == nil || stopped || inc.ended {
		s.WaitReason = cmp.Or(problems[inner.Problem], "not in a view")
		if len(inner.Names) != 0 && s.WaitingFor == nil {
			s.WaitReason += " (" + strings.Join(inner.Names, ", ") + ")"
		}
		return s, inner
	}
	s.Coordinator, s.HistoryUsed = v.Members[v.Coordinator(inner.Subrun)].Name, int(inner.HistoryBytes)
	s.View = View{ViewNumber(inner.Number), v.Names(^inner.Absent)}
	s.Majority, s.HeldBackBy, s.AbsentVoters = inner.Majority, v.Names(inner.HeldBackBy), v.Names(inner.Absent)
	registry := inc.entity.Registry()
	s.Missing, s.Features, s.Refused = missing(&registry, m.cfg.Peers, s.View.Members), Features(registry.Features), inner.Refused
	s.Sessions = len(inc.entity.Agent().Table().Sessions)
	s.Queues = queueStatus(inc.entity.Agent().Jobs())
	counts := m.locks().Counts()
	s.LocksHeld, s.LockWaiters = counts.Held, counts.Claims-counts.Held
	s.DecidedNames, s.DecidedBytes = inc.entity.Agent().Decisions().Size()
	for r := range (v.All() &^ inner.Absent).Ranks {
		member := inc.memberStatus(&inner, r)
		if member.Name == s.Name {
			member.Addr = m.net.transport.Info().Addr
		}
		s.Members = append(s.Members, member)
	}
	return s, inner
}

func (inc *incarnation) memberStatus(inner *clag.Status, r wire.Rank) MemberStatus {
	id, self := inner.View.Members[r].ID, inner.View.Rank(inc.self)
	profile, c := &inner.Profiles[r], &inner.Conditions[r]
	s := MemberStatus{
		Name: inner.View.Members[r].Name, Skipped: inner.Skipped.Has(r), VotesOnly: inner.Zombies.Has(r), Lag: uint64(inner.Lag[r]),
		// The group's own verdict needs decisions, and a minority sees none.
		Mute:      inner.Mute.Has(r) || !inner.Majority && id != inc.self && !inc.link.Hears(id),
		Multicast: inc.link.Reach(id).To, Addr: inc.link.Address(id), DatagramBytes: inc.link.PathSize(id),
		Release: profile.Release, Features: Features(profile.Has), Durable: c.Durable,
		Disk: DiskStatus{
			Resuming: c.Behind, Bytes: c.Disk.Bytes, Oldest: Order(c.Disk.FirstEvent), Incomplete: c.Disk.Incomplete, Damaged: c.Disk.Damaged,
		},
	}
	s.Unheard = !s.Mute && inc.link.Misses(id)
	switch own := &inner.Conditions[self]; {
	case profile.Has == 0:
		// If it can announce, it has not yet, and what it holds cannot be counted on.
		s.Disk.Incomplete = own.Durable && inner.Profiles[self].Pledged != 0
	case c.HasState && own.HasState && c.Program != own.Program:
		s.Differs = "State"
	case c.Durable != own.Durable:
		s.Differs = "DataDir"
	case c.Replies != own.Replies:
		s.Differs = "Replies"
	case c.Durable && c.MinVoters != own.MinVoters:
		s.Differs = "MinVoters"
	}
	return s
}
