package web

import (
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/uic"
)

// haltedAfter tells a member that has stopped reading from one that reads slowly.
const haltedAfter = 2 * time.Second

const resuming = "this member has restarted or fallen behind, and has yet to replay its log or to find its group"

const diskHung = "this member's disk does not answer, so it neither votes nor delivers"

// health judges how the member stands.
type health struct {
	cfg      *Config
	member   *uic.Member
	backlog  *backlog
	stopping atomic.Bool
}

func (h *health) status() Status {
	in := h.member.Status()
	out := h.judge(in)
	out.Builtins = builtinsOf(h.member, &in)
	out.addTree(treeOf(h.cfg.Site))
	return out
}

func (h *health) judge(in uic.Status) Status {
	cfg, held := &h.cfg.Member, Degraded
	if time.Since(h.backlog.counts().movedAt) > haltedAfter {
		held = Down
	}
	out := Status{
		Name: in.Name, Health: Healthy, Problems: []Problem{}, Order: in.Order, View: in.View.Number, Coordinator: in.Coordinator,
		Members: []Member{}, Features: names(in.Features), Sessions: in.Sessions, HistoryBytes: in.HistoryUsed, HistoryLimit: cfg.HistoryBytes,
		Datagram:  in.DatagramBytes,
		Listening: in.Listening, Queues: queuesOf(&in),
	}
	if d := in.Disk; cfg.DataDir != "" {
		out.Disk = &Disk{d.Bytes, d.Oldest, d.Syncs, d.SyncTime.Seconds()}
	}
	var silent, holding, unicast, voting []string
	for _, p := range in.Members {
		m := Member{
			Name: p.Name, State: StateOK, Lag: p.Lag, Multicast: !cfg.NoMulticast && !p.Mute && (p.Multicast || p.Name == in.Name),
			Release: p.Release, Features: names(p.Features), Voter: true, Datagram: p.DatagramBytes,
		}
		if d := p.Disk; p.Durable {
			m.Disk = &MemberDisk{d.Bytes, d.Oldest, d.Incomplete, d.Damaged}
		}
		if p.Addr.IsValid() {
			m.Address = p.Addr.String()
		}
		switch {
		case p.Mute:
			m.State, silent = StateSilent, append(silent, p.Name)
		case slices.Contains(in.HeldBackBy, p.Name):
			m.State, holding = StateHolding, append(holding, p.Name)
		case p.Skipped:
			m.State = StateSkipped
		}
		if p.VotesOnly && !p.Mute {
			voting = append(voting, p.Name)
		}
		if !m.Multicast && !p.Mute && !cfg.NoMulticast {
			unicast = append(unicast, p.Name)
		}
		out.Members = append(out.Members, m)
	}
	report := func(holds bool, health Health, kind string, members []string, detail string) {
		if holds {
			out.Problems = append(out.Problems, Problem{kind, append([]string{}, members...), detail})
			if out.Health != Down {
				out.Health = health
			}
		}
	}
	inView := len(in.Members) != 0
	report(h.stopping.Load(), Down, "stopping", []string{in.Name}, "this member is stopping")
	report(!inView, Down, "no_view", in.WaitingFor, h.waitReason(&in))
	report(in.Disk.Hung, Down, "disk_hung", []string{in.Name}, diskHung+": check the device")
	away := slices.Concat(silent, in.AbsentVoters)
	report(inView && !in.Majority, Down, "no_majority", away, majorityAdvice(len(in.Members)-len(silent), len(away)))
	report(in.Majority && in.Disk.Resuming, Down, "resuming", []string{in.Name}, resuming)
	report(len(holding) != 0, held, "not_reading", holding, "output is read slowly or not at all, which holds every sender back: read it, or set --max-stall")
	report(in.Majority && len(silent) != 0, Degraded, "silent", silent, "not answering, and soon to be excluded: check the process and its link")
	report(len(in.Missing) != 0, Degraded, "absent", in.Missing, h.absenceAdvice(&in))
	spent := Degraded
	if slices.Contains(voting, in.Name) {
		spent = Down
	}
	report(len(voting) != 0, spent, "votes_only", voting, votingAdvice(len(voting) == len(in.Members)-len(silent)))
	for _, c := range memberChecks {
		var found []string
		for i := range in.Members {
			if p := &in.Members[i]; !p.Mute && c.holds(p, in.Name) {
				found = append(found, p.Name)
			}
		}
		report(len(found) != 0, Degraded, c.kind, found, c.detail)
	}
	report(in.Disk.TooSmall, Degraded, "disk_small", []string{in.Name},
		"the disk will be full before the log has the size of --retain, and this member will then stop: make room, or lower --retain")
	report(len(in.Contradicts) != 0, Degraded, "contradiction", in.Contradicts,
		"their logs differ from this member's: start every member, so that a majority settles it, and keep every directory")
	report(len(in.Rivals) != 0, Degraded, "rival", nil, strings.Join(in.Rivals, "; ")+"; stop the group with the shorter history, and keep every directory")
	report(len(in.Refused) != 0, Degraded, "too_old", in.Refused, "refused, for lack of a feature that the group has switched on: upgrade them")
	report(fullQueues(&in) != "", Degraded, "queue_full", nil, fullQueues(&in))
	report(len(unicast) != 0, Degraded, "no_multicast", unicast, "not reached by multicast, and so sent copies: run 'urgcnode doctor', or set --no-multicast")
	// These explain the others. By themselves they leave the group as healthy as it is.
	for _, detail := range in.NetworkProblems {
		report(true, out.Health, "network", nil, detail)
	}
	return out
}

// majorityAdvice advises a member whose group stands still, by how many voters it hears.
func majorityAdvice(heard, away int) string {
	if heard > away {
		return noMajority + ", though it has lately heard one: if that lasts, ask each member for its status, " +
			"since some do not hear this member or one another, or their disks hang"
	}
	return noMajority + ": start or reconnect the others; " + ifGoneForGood
}

// votingAdvice is for members that only vote. Only one that delivers can take in a joiner.
func votingAdvice(all bool) string {
	if all {
		return "no member that is heard delivers any more, so none can join: start the members that are away; " +
			"if their directories are gone, see that the output of these is read, and restart one on its --data-dir"
	}
	return "it delivers no more, and cannot go while the group needs its vote: start the members that are away, or remove them"
}

// memberChecks are the problems of members that are not silent.
var memberChecks = [...]struct {
	kind, detail string
	holds        func(m *uic.MemberStatus, self string) bool
}{
	{"unheard", "the group hears it and this member does not, so its messages come late, by way of others: check the firewalls and routes from it to this host",
		func(m *uic.MemberStatus, _ string) bool { return m.Unheard }},
	{"copying", "yet to copy the log that the others retain: replace no other member until it has",
		func(m *uic.MemberStatus, _ string) bool { return m.Disk.Incomplete }},
	{"damaged", "part of its log is damaged, and is mended once another member can supply it: check its disk, and keep its directory",
		func(m *uic.MemberStatus, _ string) bool { return m.Disk.Damaged }},
	{"behind", "it is catching up, while the group goes on: its output must be read; if that lasts, see its log",
		func(m *uic.MemberStatus, self string) bool { return m.Disk.Resuming && m.Name != self }},
	{"mismatch", "some members have --data-dir and others not, so a power cut can lose messages: give each one",
		func(m *uic.MemberStatus, _ string) bool { return m.Differs == "DataDir" }},
	{"mismatch", "some members answer clients and others confirm with an empty reply: run the same service on every founder",
		func(m *uic.MemberStatus, _ string) bool { return m.Differs == "Replies" }},
	{"mismatch", "members apply the log differently: start all with package primary, all with package object, or none with either",
		func(m *uic.MemberStatus, _ string) bool { return m.Differs == "State" }},
	{"mismatch", "it has another --min-voters: give every member the same",
		func(m *uic.MemberStatus, _ string) bool { return m.Differs == "MinVoters" }},
}

func names(f uic.Features) []string { return append([]string{}, f.Names()...) }

// unready says why nothing should be posted here. A group that is held back is ready
// all the same: that is flow control, and no other member would do better.
func (h *health) unready(status uic.Status) string {
	switch {
	case h.stopping.Load():
		return "this member is stopping"
	case status.Disk.Hung:
		return diskHung
	case len(status.Members) == 0:
		return "this member is not in a view"
	case !status.Majority:
		return noMajority
	case status.Disk.Resuming:
		return resuming
	case slices.ContainsFunc(status.Members, func(m uic.MemberStatus) bool { return m.Name == status.Name && m.VotesOnly }):
		return "this member delivers no more"
	}
	return ""
}

// live holds without a majority, since a restart would then lose the member's vote.
func (h *health) live(w http.ResponseWriter, _ *http.Request) {
	h.member.Status() // it hangs if the event loop does
	probed(w, "")
}

func (h *health) ready(w http.ResponseWriter, _ *http.Request) {
	status := h.member.Status()
	problem := h.unready(status)
	// It takes posts meanwhile, but whoever replaces members in turn must wait for this.
	if problem == "" && status.Disk.Incomplete {
		problem = "this member has yet to copy the log that the others retain"
	}
	probed(w, problem)
}

func probed(w http.ResponseWriter, problem string) {
	if problem != "" {
		http.Error(w, problem, http.StatusServiceUnavailable)
		return
	}
	_, _ = io.WriteString(w, "ok\n") // the status says it all
}
