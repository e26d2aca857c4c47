package replica

import (
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wire"
)

// carriedReplies are answers to requests that the application will not see again.
// An agent ignores a reply to a request that it does not know, so they wait until
// the replay has passed those.
type carriedReplies struct {
	active bool
	saved  []sessions.Saved
}

// handOver ends the wait, and reports whether there were any. Requests up to
// unseen were an earlier process's, so nobody will answer the rest of them.
func (c *carriedReplies) handOver(to agent, unseen wire.Order) bool {
	saved := c.saved
	*c = carriedReplies{}
	for _, reply := range saved {
		to.Reply(reply, true)
	}
	to.GiveUpReplies(unseen)
	return len(saved) != 0
}

// Reply takes the application's answer to a request, and reports whether the
// entity should step for it.
func (r *Replica) Reply(reply sessions.Saved) bool {
	c := &r.current
	if c.replies.active {
		c.replies.saved = append(c.replies.saved, reply)
	}
	return c.entity.agent().Reply(reply, false)
}
