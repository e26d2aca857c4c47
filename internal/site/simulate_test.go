package site

import (
	"bytes"
	"flag"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	seeds     = flag.Uint64("seeds", 1500, "how many random trees to simulate")
	firstSeed = flag.Uint64("seed", 1, "the first of them")
)

// scenario is what a seed has chosen.
type scenario struct {
	*world
	channels []string
	breaks   bool // connections break and sites restart, which must cost nothing
	outages  bool // time passes, links are cut, and entities stall and die
	moves    bool // sites are removed, moved and founded anew
}

func newScenario(seed uint64, skipWait bool) *scenario {
	s := &scenario{world: newWorld(seed, standard)}
	r, l := s.rand, &s.limits
	s.breaks, s.outages = r.IntN(4) != 0, r.IntN(2) == 0
	s.moves = s.outages && r.IntN(3) == 0
	s.check.moves, l.skipWait = s.moves, skipWait
	if r.IntN(2) == 0 {
		l.window, l.sendWindow, l.held = overhead*(2+r.IntN(6)), overhead*(1+r.IntN(6)), overhead*(2+r.IntN(20))
	}
	if r.IntN(8) == 0 {
		l.members, l.channels = 2+r.IntN(3), 1+r.IntN(3)
	}
	if s.outages {
		l.hold, l.childLife, l.entityLife, l.cutAfter = Ticks(1+r.IntN(2)), Ticks(2+r.IntN(4)), 5, 1
		if r.IntN(4) == 0 {
			l.overrun, l.stored = overhead*(40+r.IntN(20)), overhead*(60+r.IntN(60))
			// Otherwise nothing ever waits, and the entries that follow a gap cause the next.
			l.window = min(l.window, l.overrun/2)
		}
	}
	s.addSite(nil)
	for range r.IntN(7) {
		s.grow()
	}
	for range 2 + r.IntN(5) {
		s.spawn()
	}
	for i := range 1 + r.IntN(3) {
		s.channels = append(s.channels, "c"+strconv.Itoa(i))
	}
	if r.IntN(4) != 0 {
		s.drain(false)
	}
	return s
}

func pick[T any](w *world, list []T) T { return list[w.rand.IntN(len(list))] }

// grow prefers the latest sites, so that some trees are deep.
func (s *scenario) grow() { s.addSite(pick(s.world, s.nodes[s.rand.IntN(len(s.nodes)):])) }

func (s *scenario) spawn() { s.addEntity(pick(s.world, s.nodes), "e"+strconv.Itoa(len(s.entities))) }

func (s *scenario) act() {
	e, channel := pick(s.world, s.entities), pick(s.world, s.channels)
	switch roll := s.rand.IntN(10); {
	case e.dead:
	case roll < 5:
		e.emit(channel)
	case roll < 7 && e.wants[channel], roll == 9:
		e.leave(channel)
	default:
		e.enter(channel)
	}
	if s.rand.IntN(3) != 0 {
		e.run(false)
	}
}

func (s *scenario) transmit() {
	n, e, r := pick(s.world, s.nodes), pick(s.world, s.entities), s.rand
	switch roll := r.IntN(16); {
	case roll < 8:
		s.flow(n, roll%2 == 0, r.IntN(4) == 0)
	case roll < 10:
		s.send(n, roll%2 == 0, false)
	case roll == 10 && n.link != nil:
		pick(s.world, []*end{&n.link.up, &n.link.down}).deliver(1)
	case roll == 11 && len(s.orphans) != 0:
		pick(s.world, s.orphans).deliver(1)
	case roll == 12:
		e.send(true)
		e.receive()
		e.consume(1)
	default:
		e.run(r.IntN(2) == 0)
	}
}

// restart puts a site through a snapshot, as a joiner or a durable member does.
func (s *scenario) restart(n *node) {
	before, state := *n.Site, n.Append(nil)
	if err := n.Restore(state); err != nil || !bytes.Equal(state, n.Append(nil)) {
		failf("a snapshot does not come back as it was: %v", err)
	}
	if tally(&before) != tally(n.Site) {
		failf("a site's counts were %v, and are %v when worked out again", tally(&before), tally(n.Site))
	}
	for _, other := range s.nodes {
		if other == n || other.parent == n {
			s.breakLink(other)
		}
	}
}

// tally is what a site keeps up to date, and a snapshot leaves out.
func tally(s *Site) (t [12]int) {
	rs := &s.orderer.requests
	t = [12]int{s.ports.stored, s.ports.blockers, s.channels.memberships, rs.held, rs.ownBytes, rs.climbedBytes, len(rs.senders), s.ports.count[roleEntity]}
	for _, p := range s.ports.list {
		t[8], t[9], t[10], t[11] = t[8]+p.open, t[9]+p.recalls, t[10]+len(p.channels), t[11]+p.bytes
	}
	return t
}

func (s *scenario) fault() {
	n, e := pick(s.world, s.nodes), pick(s.world, s.entities)
	switch roll := s.rand.IntN(40); {
	case roll == 0 && len(s.nodes) < 9:
		s.grow()
	case roll == 1:
		s.spawn()
	case roll < 5 && s.breaks:
		s.breakLink(n)
	case roll < 7 && s.breaks:
		e.reconnect()
	case roll < 9 && s.breaks:
		s.restart(n)
	case roll < 9 || !s.outages:
	case roll < 13:
		n.cutOff = !n.cutOff
		s.breakLink(n)
	case roll < 15:
		e.stalled = !e.stalled
	case roll == 15 && !e.dead:
		if s.rand.IntN(2) == 0 {
			e.request(&Item{Kind: Close})
			e.run(false)
		}
		e.dead = true
	case roll < 18:
		s.pass(s.limits.hold + 1)
	case roll < 36:
		n.tick()
	case s.moves:
		s.move(n, roll-36)
	}
}

func (s *scenario) move(n *node, how int) {
	switch children := n.Children(); {
	case how == 0:
		s.found(n)
	case how == 1 && len(children) != 0:
		n.apply(&Input{Op: OpRemove, Site: n.place.id, Port: pick(s.world, children).Port})
	case n.parent != nil:
		s.breakLink(n)
		n.parent = pick(s.world, s.nodes[:slices.Index(s.nodes, n)])
		n.apply(&Input{Op: OpDetach, Site: n.place.id, Term: n.topology.term})
	}
}

// heal ends all faults, and gives the tree as long as its timeouts need.
func (s *scenario) heal() {
	for _, n := range s.nodes {
		n.cutOff = false
	}
	for _, e := range s.entities {
		e.stalled = false
	}
	switch {
	case s.moves:
		s.pass(2 * (second + 2))
		// An operator removes the sites that have gone for good.
		for _, n := range s.nodes {
			for _, child := range n.Children() {
				if child.Silent > 1 {
					n.apply(&Input{Op: OpRemove, Site: n.place.id, Port: child.Port})
				}
			}
		}
	case s.outages:
		s.pass(6)
	}
	s.rest()
}

// rest sends signs of life, which carry acknowledgements, until they free nothing more.
func (w *world) rest() {
	for before, round := -1, 0; ; round++ {
		if w.drain(true); round > 300 {
			failf("signs of life never stop freeing more")
		}
		now := 0
		for _, n := range w.nodes {
			for _, p := range n.ports.list {
				now += int(p.taken + p.acked + p.last())
			}
		}
		if now == before {
			return
		}
		before = now
	}
}

// checkRoots fails unless each channel is rooted at the lowest site that can be, and
// is known only on the way from the top to its members.
func (w *world) checkRoots() {
	members := map[*node]map[string][]Who{}
	for _, n := range w.nodes {
		members[n] = map[string][]Who{}
	}
	up := func(n *node) *node {
		if n.place.top {
			return nil
		}
		return n.parent
	}
	for _, e := range w.entities {
		for channel := range e.wants {
			for n := e.to; n != nil && !e.dead; n = up(n) {
				members[n][channel] = append(members[n][channel], Who{Site: e.to.place.path.Name})
			}
		}
	}
	for _, n := range w.nodes {
		top := n
		for up(top) != nil {
			top = up(top)
		}
		if len(n.channels.byName) != len(members[n]) || len(n.orderer.requests.senders) != 0 {
			failf("site %s has %d channels where %d pass through it, and %d senders", n.place.path.Name, len(n.channels.byName), len(members[n]), len(n.orderer.requests.senders))
		}
		n.Channels(func(c Channel) {
			all, own := members[top][c.Name], members[n][c.Name]
			root, _, _ := strings.Cut(c.Root, "#")
			covers := len(all) == len(own)
			if n.channels.byName[c.Name].covers != covers || c.Below != (covers && commonSite(all) != n.place.path.Name) ||
				!c.Below && (root != commonSite(all) || c.Members != len(own)) {
				failf("site %s has %+v, whose root should be %s", n.place.path.Name, c, commonSite(all))
			}
		})
	}
}

func (s *scenario) run() {
	pace := 2 + s.rand.IntN(12)
	for range 20 + s.rand.IntN(40) {
		s.act()
		for range s.rand.IntN(2 * pace) {
			s.transmit()
		}
		s.fault()
	}
	s.heal()
	since := 0
	if s.moves {
		since = s.check.clock
	}
	for _, channel := range s.channels {
		pick(s.world, s.entities).emit(channel)
	}
	s.rest()
	s.check.acyclic(s.entities)
	s.check.complete(s.entities, since)
	s.checkRoots()
	if !s.outages && (s.check.gaps != 0 || slices.ContainsFunc(s.entities, func(e *entity) bool { return e.dead })) {
		failf("a gap or an expiry, although no time has passed")
	}
}

func try(f func()) (failed failure) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case failure:
			failed = r
		default:
			panic(r)
		}
	}()
	f()
	return ""
}

func TestRandomTrees(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(800)) // the heap is tiny, and collecting it took half of the time
	count := *seeds
	if testing.Short() {
		count /= 10
	}
	var gapped, reads, failed int
	for seed := *firstSeed; seed < *firstSeed+count && failed < 10; seed++ {
		var s *scenario
		if failure := try(func() { s = newScenario(seed, false); s.run() }); failure != "" {
			failed++
			t.Errorf("-seed %d -seeds 1 (outages %t, moves %t): %s", seed, s.outages, s.moves, failure)
		}
		gapped += min(s.check.gaps, 1)
		for _, e := range s.entities {
			reads += len(e.history.read)
		}
	}
	t.Logf("%d seeds, %d with gaps, %d events read", count, gapped, reads)
	if count >= 100 {
		assert.Positive(t, gapped)
	}
}

func TestTheCheckerNeedsTheWaitRule(t *testing.T) {
	var failures []string
	for seed := range uint64(100) {
		// The order of answers would give it away too, so only the graph is asked.
		s := newScenario(seed, true)
		s.check.anyAnswers = true
		if failure := try(s.run); strings.HasPrefix(string(failure), "no causal, total order") {
			failures = append(failures, string(failure))
		}
	}
	t.Logf("%d of 100 seeds fail", len(failures))
	require.NotEmpty(t, failures)
}
