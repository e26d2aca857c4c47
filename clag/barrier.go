package clag

import (
	"slices"
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/net/rtt"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// The least and the most time before a poll that has not settled is followed by another.
	minRepoll = 2 * time.Millisecond
	maxRepoll = groupview.Heartbeat
	// maxGoals bounds the rounds that wait for delivery. Later ones share the last place.
	maxGoals = 64
)

// barrier finds out when this member has delivered all that was final anywhere at some
// moment. It polls the voters after that moment. A log that was final by then had been
// accepted by a majority, so the latest decision that any majority reports extends it.
//
// That holds within a view. If the view had ended, that decision has the entry which ends
// it, so the member moves to the next view before it reaches the goal, and polls again.
//
// What a round shows holds for every earlier round too.
//
//	passed <= answered <= asked, and wanted <= asked+1
type barrier struct {
	nonce    wire.Nonce
	port     *port
	standing *standing
	delivery *delivery

	wanted, asked, answered, passed wire.Round

	view    *groupview.View
	replies []wire.PollReply // by rank in view, the latest of each voter
	news    bool             // they have changed
	goals   []goal           // by rising round and rising index

	// Where one reply makes a majority, the voter that was quickest is asked alone for a
	// while, so that the third need not wake.
	partner   wire.MemberID
	partnerTo wire.Time

	askedAt wire.Time
	misses  int
	trips   rtt.Estimator
}

// goal is how far to deliver for a round to pass.
type goal struct {
	round wire.Round
	index wire.Index
	// firm says that the log has become final that far in the view that was polled. Until
	// then the decision may yet be abandoned, and an idle group would never get there.
	firm bool
}

// Barrier returns a round that passes once the entity has delivered all that any member
// has by now. Call Step afterwards. None passes before wire.FeatureServices is on.
func (e *Entity) Barrier() wire.Round { return e.barrier.want() }

// Passed is the latest round of Barrier that has passed.
func (e *Entity) Passed() wire.Round { return e.barrier.passed }

// want never gives a round that is under way, whose replies may be older than the call.
func (b *barrier) want() wire.Round {
	b.wanted = b.asked + 1
	return b.wanted
}

// vote is this member's reply. A zombie's counts too, since it keeps its vote.
func (b *barrier) vote(poll wire.Poll) wire.PollReply {
	gc := b.standing.gc
	vote := gc.Vote()
	return wire.PollReply{Poll: poll, View: gc.View().Number, Accepted: vote.Accepted, Tip: vote.Tip.Index}
}

func (b *barrier) onPoll(from wire.MemberID, frame []byte) error {
	var poll wire.Poll
	if err := poll.Decode(frame); err != nil || !b.standing.isMember() {
		return err
	}
	reply := b.vote(poll)
	b.port.post(from, reply.Append(b.port.frame), nil)
	return nil
}

func (b *barrier) onReply(from wire.MemberID, frame []byte) error {
	var reply wire.PollReply
	if err := reply.Decode(frame); err != nil {
		return err
	}
	b.track()
	// One that is in a later view no longer knows what it accepted in ours.
	r, round := b.view.Rank(from), reply.Poll.Round
	if r != wire.NoRank && reply.Poll.Nonce == b.nonce && round <= b.asked && round > b.replies[r].Poll.Round && reply.View <= b.view.Number {
		if b.replies[r], b.news = reply, true; b.partner == wire.Everyone && round == b.asked {
			b.partner = from
		}
	}
	return nil
}

// track forgets what was learnt in an earlier view, but for the goals that were firm in it.
func (b *barrier) track() {
	view := b.standing.gc.View()
	if view == b.view {
		return
	}
	b.view, b.replies, b.partnerTo = view, make([]wire.PollReply, view.Size()), 0
	b.goals = slices.DeleteFunc(b.goals, func(g goal) bool { return !g.firm })
	if b.answered = b.firm(); b.wanted > b.answered {
		b.want()
	}
}

// firm is the latest round that needs no more of the other members.
func (b *barrier) firm() wire.Round {
	for _, g := range slices.Backward(b.goals) {
		if g.firm {
			return g.round
		}
	}
	return b.passed
}

// step follows delivery, and returns when to call it again.
func (b *barrier) step(now wire.Time) wire.Time {
	st := b.standing
	b.delivery.agent.HoldReads(b.want)
	if b.wanted <= b.passed || !st.isMember() || st.zombie || !b.delivery.registry.Features.Covers(wire.FeatureServices) {
		return wire.Never
	}
	b.track()
	b.advance(now)
	if idle := b.answered == b.asked; b.wanted > b.firm() && (idle && b.wanted > b.asked || now >= b.repollAt()) {
		b.poll(now, idle)
		b.advance(now) // it may be a majority by itself
	}
	if b.wanted <= b.firm() {
		return wire.Never
	}
	return b.repollAt()
}

func (b *barrier) repollAt() wire.Time {
	return b.askedAt + min(b.trips.Timeout(minRepoll)<<b.misses, maxRepoll)
}

func (b *barrier) poll(now wire.Time, idle bool) {
	if b.misses = min(b.misses+1, 6); idle && b.wanted > b.asked {
		b.misses = 0
	}
	b.asked++
	b.askedAt, b.news = now, true
	if b.view.Size() > 3 || b.misses != 0 || now >= b.partnerTo {
		b.partner, b.partnerTo = wire.Everyone, now+maxRepoll
	}
	if poll := (wire.Poll{Nonce: b.nonce, Round: b.asked}); b.view.Size() > 1 {
		b.port.post(b.partner, poll.Append(b.port.frame), nil)
	}
}

// advance takes the rounds as far as the replies and the cursor allow.
func (b *barrier) advance(now wire.Time) {
	if b.news {
		b.news = false
		b.count(now)
	}
	final, _ := b.standing.gc.Final()
	for i := range b.goals {
		b.goals[i].firm = b.goals[i].index <= final.Index
	}
	d := b.delivery
	for len(b.goals) != 0 && b.goals[0].index <= d.at.Index && !d.announce && d.admitted() && !d.behind() {
		b.passed = b.goals[0].round
		b.goals = slices.Delete(b.goals, 0, 1)
	}
}

// count sets a goal for the latest round that a majority has answered.
func (b *barrier) count(now wire.Time) {
	b.replies[b.standing.gc.Self()] = b.vote(wire.Poll{Round: b.asked})
	var room [wire.MaxMembers]wire.Round
	rounds := room[:0]
	for i := range b.replies {
		rounds = append(rounds, b.replies[i].Poll.Round)
	}
	slices.Sort(rounds)
	round := rounds[(len(rounds)-1)/2]
	if round <= b.answered {
		return
	}
	if b.answered = round; round == b.asked {
		b.trips.Sample(now - b.askedAt)
	} else {
		b.trips.Expired()
	}
	// If none has accepted anything in this view, nothing was final beyond its start.
	final, _ := b.standing.gc.Final()
	latest := wire.PollReply{Tip: final.Index}
	for _, reply := range b.replies {
		if reply.View == b.view.Number && reply.Accepted > latest.Accepted {
			latest = reply
		}
	}
	b.goals = slices.DeleteFunc(b.goals, func(g goal) bool { return g.index >= latest.Tip })
	b.goals = append(b.goals[:min(len(b.goals), maxGoals-1)], goal{round: round, index: latest.Tip})
}
