package tree

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/urgc/urgc/internal/site"
)

// Status is what a site knows at one moment, which is its parent, its children, and the
// channels that pass through it. Later releases may add fields.
type Status struct {
	// Name is "." at the top, and otherwise such as ".2.1". It is empty until the site is installed.
	Name string
	// Listening is where this member accepts child sites, if it does.
	Listening string
	// Parent is nil at the top, and until a parent has first answered.
	Parent   *LinkStatus
	Children []LinkStatus
	// Channels are those with a member at this site or below it, sorted by name.
	Channels []ChannelStatus
	// Entities counts those at this site.
	Entities int
	// Waiting counts the requests that wait here. One may hold many small messages.
	Waiting int
	// Gaps counts the times that this site has given up on a child or an entity.
	Gaps uint64
	// Problems gives, in words for people, the cause and the cure of whatever is wrong.
	Problems []string
}

// LinkStatus describes the link to a parent or a child. Its times go in steps of 250 ms.
type LinkStatus struct {
	// Site names the other end.
	Site string
	// Up says that a member holds the link, and that it was heard in the last second.
	Up bool
	// Holder is the member of this site that has the connection.
	Holder string
	// Silent is the time since it was heard.
	Silent time.Duration
	// LagBytes is what the other end has yet to acknowledge, and Lag is the age of the oldest.
	LagBytes int
	Lag      time.Duration
	// Sent and Received count items since it was installed. One may hold many small messages.
	Sent, Received uint64
	// GivenUp says that this site has given up on the child. Its entities get gaps when it is back.
	GivenUp bool
}

// ChannelStatus is what a site knows of a channel.
type ChannelStatus struct {
	Name string
	// Root names the site that orders it.
	Root string
	// Below says that the root is Root or a site below that, which only that subtree knows.
	Below bool
	// Members counts those at this site and below it. It is zero with Below.
	Members int
}

// Status describes the site, as far as this member has applied the log.
func (s *Site) Status() Status {
	var v view
	var channels []ChannelStatus
	s.member.Inspect(func(state *site.Site) {
		v = viewOf(state)
		state.Channels(func(c site.Channel) { channels = append(channels, ChannelStatus(c)) })
	})
	slices.SortFunc(channels, func(a, b ChannelStatus) int { return strings.Compare(a.Name, b.Name) })
	status := Status{Name: v.Name, Channels: channels, Entities: v.Entities, Waiting: v.Held, Gaps: v.Gaps, Problems: s.problems.with(v.problems())}
	if s.listener != nil {
		status.Listening = s.listener.Addr().String()
	}
	if v.Parent != 0 {
		status.Parent = new(linkOf(v.parent))
	}
	for _, child := range v.children {
		status.Children = append(status.Children, linkOf(child))
	}
	return status
}

func span(ticks site.Ticks) time.Duration { return time.Duration(ticks) * site.TickLength }

func linkOf(l site.Link) LinkStatus {
	return LinkStatus{
		Site: l.Name, Up: l.Holder != 0 && l.Received+l.Sent != 0 && span(l.Silent) <= time.Second, Holder: l.Member, Silent: span(l.Silent),
		LagBytes: l.Bytes, Lag: span(l.Age), Sent: uint64(l.Sent), Received: uint64(l.Received), GivenUp: l.Dropped,
	}
}

// view is a copy of how a site stands, without its channels.
type view struct {
	site.Summary
	parent   site.Link
	children []site.Link
}

func viewOf(s *site.Site) view {
	sum := s.Summary()
	return view{sum, s.Link(sum.Parent), s.Children()}
}

func (v view) problems() (found []string) {
	const downAfter = 3 * time.Second
	switch {
	case v.Removed:
		found = append(found, "this site was removed from its tree, and is the top of its own: reinstall it to bring it back")
	case !v.Cut:
	case v.Parent == 0:
		found = append(found, "this site is not installed yet, so every request waits")
	case span(v.parent.Silent) > downAfter:
		found = append(found, "the link to the parent is down, so requests for channels that are rooted above wait")
	default:
		found = append(found, "a link further up is down, so requests for channels that are rooted beyond it wait")
	}
	for _, child := range v.children {
		switch {
		case child.Dropped && child.Successor != "":
			found = append(found, fmt.Sprintf("the site %s seems to have been founded anew, and is now %s: remove %[1]s", child.Name, child.Successor))
		case child.Dropped:
			found = append(found, fmt.Sprintf("gave up on the site %s, whose entities get gaps when it is back: remove it if it is gone for good", child.Name))
		case span(child.Silent) > downAfter:
			found = append(found, fmt.Sprintf("the link to the site %s is down", child.Name))
		}
	}
	return found
}
