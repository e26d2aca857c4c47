package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

// script is a world that a test drives by hand. The checker is on throughout.
type script struct {
	*World
	t *testing.T
}

// found returns a group that is at work, and its members by rank.
func found(t *testing.T, o Options) (script, []*Node) {
	t.Helper()
	s := script{New(o), t}
	t.Cleanup(func() { require.NoError(t, s.Err()) })
	s.settle(time.Second, s.Nodes...)
	s.Run(10 * ms)
	return s, slices.Clone(s.Nodes)
}

func (s script) until(limit time.Duration, what string, done func() bool) {
	s.t.Helper()
	ok := s.RunUntil(limit, done)
	require.NoError(s.t, s.Err())
	require.True(s.t, ok, "not within %v: %s%s", limit, what, describeAll(s.Live()))
}

// settle waits until these members have delivered all that there is.
func (s script) settle(limit time.Duration, nodes ...*Node) {
	s.t.Helper()
	s.until(limit, "all is delivered", func() bool { return !slices.ContainsFunc(nodes, func(n *Node) bool { return !n.Done() }) })
}

// view waits until exactly these members are the view, at each of them.
func (s script) view(limit time.Duration, nodes ...*Node) {
	s.t.Helper()
	s.until(limit, "the view", func() bool {
		return !slices.ContainsFunc(nodes, func(n *Node) bool {
			v := n.Entity.View()
			return v == nil || !n.Admitted() || s.ranks(v, nodes).Len() != len(nodes) || s.ranks(v, nodes) != v.All()&^n.Entity.Absent()
		})
	})
}

func (s script) ends(limit time.Duration, n *Node, cause error) {
	s.t.Helper()
	s.until(limit, n.String()+" ends", func() bool { return !n.Alive() })
	require.ErrorIs(s.t, n.Entity.Err(), cause)
}

// traffic has the senders take turns to send, until the function that it returns
// is called.
func (s script) traffic(every time.Duration, size int, senders ...*Node) (stop func()) {
	stopped, turn := false, 0
	var next func()
	next = func() {
		if !stopped {
			senders[turn%len(senders)].Send(size)
			turn++
			s.After(every, next)
		}
	}
	next()
	return func() { stopped = true }
}

// longestPause lets d pass, and returns the longest that n went without delivering.
func (s script) longestPause(d time.Duration, n *Node) (longest time.Duration) {
	order, at := n.Order(), s.Now()
	for end := s.Now() + d; s.Now() < end && s.Err() == nil; s.Run(ms / 4) {
		if longest = max(longest, s.Now()-at); n.Order() != order {
			order, at = n.Order(), s.Now()
		}
	}
	return longest
}

func coordinator(n *Node) wire.Rank {
	status := n.Status()
	return status.View.Coordinator(status.Subrun)
}

func without(nodes []*Node, out ...*Node) []*Node {
	return slices.DeleteFunc(slices.Clone(nodes), func(n *Node) bool { return slices.Contains(out, n) })
}

func viewNumber(n *Node) wire.ViewNumber { return n.Entity.View().Number }
