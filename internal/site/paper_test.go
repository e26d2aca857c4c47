package site

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// figure is a written case: a fixed tree with an entity at each site, named as the site is.
type figure struct {
	*world
	t       *testing.T
	at      map[string]*entity
	traffic []string
}

var kindNames = []string{"", "message", "enter", "leave", "close", "echo", "void", "refused", "lost", "gap", "grant", "recall", "yield", "prune", "reset", "rename"}

func newFigure(t *testing.T, l limits, names ...string) *figure {
	f := &figure{world: newWorld(1, l), t: t, at: map[string]*entity{}}
	f.at["."] = f.addEntity(f.addSite(nil), ".")
	for _, name := range names {
		f.at[name] = f.addEntity(f.addSite(f.at[ParentName(name)].to), name)
		f.drain(true)
		require.Equal(t, name, f.site(name).place.path.Name)
	}
	f.crossed = func(from, to *node, it *Item) {
		f.traffic = append(f.traffic, fmt.Sprintf("%s>%s %s", from.place.path.Name, to.place.path.Name, kindNames[it.Kind]))
	}
	return f
}

// figure4 is the tree of the paper's Figures 4, 6 and 7.
func figure4(t *testing.T) *figure {
	return newFigure(t, standard, ".1", ".2", ".3", ".1.1", ".1.2", ".2.1", ".2.2", ".2.3", ".3.1", ".3.2")
}

func (f *figure) site(name string) *node { return f.at[name].to }

func (f *figure) enter(channel string, names ...string) {
	for _, name := range names {
		f.at[name].enter(channel)
		f.drain(false)
	}
	f.traffic = nil
}

// carries lets all come to rest, and expects exactly this on the links meanwhile.
func (f *figure) carries(want string) {
	f.t.Helper()
	f.drain(false)
	assert.Equal(f.t, want, strings.Join(f.traffic, ", "))
	f.traffic = nil
	require.Empty(f.t, try(func() {
		f.checkRoots()
		f.check.acyclic(f.entities)
		f.check.complete(f.entities, 0)
	}))
}

// knows lists the sites that have any state for a channel. Its root has a star.
func (f *figure) knows(channel string) string {
	var names []string
	for _, n := range f.nodes {
		if c := n.channels.byName[channel]; c != nil && c.covers && c.grantee == nil {
			names = append(names, n.place.path.Name+"*")
		} else if c != nil {
			names = append(names, n.place.path.Name)
		}
	}
	return strings.Join(names, " ")
}

// messages lists the channels of the messages that an entity has read.
func (f *figure) messages(name string) (channels []string) {
	for _, e := range f.at[name].history.log {
		if e.Kind == Message {
			channels = append(channels, e.Channel)
		}
	}
	return channels
}

// Figure 3 has a sender outside its channel, whose message M is overtaken on the way to S4
// by an answer M'. The paper concludes that a sender must be a member. Here M reaches
// the answerer only through M's root, so the answer is behind it on every link.
func TestFigure3(t *testing.T) {
	f := newFigure(t, standard, ".1", ".2", ".1.1", ".2.1", ".2.2")
	const s2, s4, s6, s7 = ".1", ".1.1", ".2.1", ".2.2"
	f.enter("M", s7, s4)
	f.enter("M'", s4)
	f.site(s2).cutOff = true
	f.breakLink(f.site(s2))
	f.at[s6].emit("M")
	f.drain(false)
	require.Equal(t, []string{"M"}, f.messages(s7))
	f.at[s7].emit("M'")
	f.drain(false)
	require.Empty(t, f.messages(s4))
	f.site(s2).cutOff = false
	f.drain(false)
	assert.Equal(t, []string{"M", "M'"}, f.messages(s4))
}

func TestFigure4(t *testing.T) {
	f := figure4(t)
	f.enter("fluids", ".2.1", ".2.3")
	f.enter("pumps", ".2.1", ".2.2", ".2.3", ".3.1")
	f.enter("flight", ".1.1")
	assert.Equal(t, ". .2* .2.1 .2.3", f.knows("fluids"))
	assert.Equal(t, ".* .2 .3 .2.1 .2.2 .2.3 .3.1", f.knows("pumps"))
	assert.Equal(t, ". .1 .1.1*", f.knows("flight"))
	assert.Empty(t, f.site(".1").channels.byName["flight"].members, "a site above the root has only the route")

	f.at[".2.1"].emit("fluids")
	f.carries(".2.1>.2 message, .2>.2.1 echo, .2>.2.3 message")
	f.at[".3.1"].emit("pumps")
	f.carries(".3.1>.3 message, .3>. message, .>.2 message, .>.3 echo, .2>.2.1 message, .2>.2.2 message, .2>.2.3 message, .3>.3.1 echo")
	f.at[".1.1"].emit("flight")
	f.carries("")
	assert.Equal(t, []string{"flight"}, f.messages(".1.1"))
}

func TestFigure6(t *testing.T) {
	t.Run("the first entry makes the channel", func(t *testing.T) {
		f := figure4(t)
		f.at[".3.2"].enter("c")
		f.carries(".3.2>.3 enter, .3>. enter, .>.3 echo, .>.3 grant, .3>.3.2 echo, .3>.3.2 grant")
		assert.Equal(t, ". .3 .3.2*", f.knows("c"))
	})
	t.Run("the root goes up", func(t *testing.T) {
		f := figure4(t)
		f.enter("c", ".1.1")
		f.at[".1.2"].enter("c")
		f.carries(".1.2>.1 enter, .1>.1.1 recall, .1.1>.1 yield, .1>.1.1 enter, .1>.1.2 echo")
		assert.Equal(t, ". .1* .1.1 .1.2", f.knows("c"))
		list := f.at[".1.2"].history.log[0].Members
		assert.Equal(t, []string{".1.1", ".1.2"}, []string{list[0].Site, list[1].Site})
	})
	t.Run("the root stays", func(t *testing.T) {
		f := figure4(t)
		f.enter("c", ".2.1", ".2.3")
		f.at[".2.2"].enter("c")
		f.carries(".2.2>.2 enter, .2>.2.1 enter, .2>.2.2 echo, .2>.2.3 enter")
	})
}

func TestFigure7(t *testing.T) {
	t.Run("the root stays", func(t *testing.T) {
		f := figure4(t)
		f.enter("c", ".2.1", ".2.2", ".2.3")
		f.at[".2.2"].leave("c")
		f.carries(".2.2>.2 leave, .2>.2.1 leave, .2>.2.2 echo, .2>.2.3 leave")
		assert.Equal(t, ". .2* .2.1 .2.3", f.knows("c"))
	})
	t.Run("the root goes down", func(t *testing.T) {
		f := figure4(t)
		f.enter("c", ".1.1", ".1.2")
		f.at[".1.2"].leave("c")
		f.carries(".1.2>.1 leave, .1>.1.1 leave, .1>.1.1 grant, .1>.1.2 echo")
		assert.Equal(t, ". .1 .1.1*", f.knows("c"))
	})
	t.Run("the last departure ends the channel", func(t *testing.T) {
		f := figure4(t)
		f.enter("c", ".3.2")
		f.at[".3.2"].leave("c")
		f.carries(".3.2>.3 prune, .3>. prune")
		assert.Empty(t, f.knows("c"))
	})
}

func TestAPruneThatHasCrossedAnEntryIsIgnored(t *testing.T) {
	f := newFigure(t, standard, ".1")
	f.enter("c", ".1")
	f.at["."].enter("c")
	f.at[".1"].leave("c")
	f.carries(".1>. prune, .>.1 recall, .1>. yield")
	assert.Equal(t, ".*", f.knows("c"))
}

// The paper's section 4 says that a sender need not wait.
func TestASenderMustWaitAcrossChannels(t *testing.T) {
	for skip, want := range map[bool][]string{false: {"wide", "local"}, true: {"local", "wide"}} {
		l := standard
		l.skipWait = skip
		f := newFigure(t, l, ".1")
		f.check.anyAnswers = true
		f.enter("wide", ".", ".1")
		f.enter("local", ".1")
		x := f.addEntity(f.site(".1"), "x")
		f.drain(true)
		x.emit("wide")
		x.emit("local")
		f.drain(false)
		assert.Equal(t, want, f.messages(".1"))
		assert.Equal(t, skip, try(func() { f.check.acyclic(f.entities) }) != "")
	}
}

// The middle site asks the top to wait, and must not be given up for that.
func TestOnlyTheSiteThatIsCutOffIsGivenUp(t *testing.T) {
	l := standard
	l.window = 8 * overhead
	f := newFigure(t, l, ".1", ".1.1")
	f.enter("c", ".", ".1", ".1.1")
	f.site(".1.1").cutOff = true
	f.breakLink(f.site(".1.1"))
	for range 40 {
		f.at["."].emit("c")
		f.rest()
	}
	f.pass(l.hold)
	assert.Less(t, len(f.messages(".")), 10)
	assert.LessOrEqual(t, f.site(".1").ports.stored, l.window+2*overhead)
	f.pass(1)
	f.rest()
	assert.Len(t, f.messages(".1"), 40)
	assert.Equal(t, []uint64{0, 1}, []uint64{f.site(".").warden.gaps, f.site(".1").warden.gaps})
}

func TestBoundsOnDepthChildrenAndEntities(t *testing.T) {
	w := newWorld(1, standard)
	top := w.addSite(nil)
	deepest := top
	for range MaxDepth {
		deepest = w.addSite(deepest)
	}
	w.drain(true)
	for range MaxChildren - 1 {
		w.addSite(top)
	}
	w.drain(true)
	assert.Equal(t, strings.Repeat(".1", MaxDepth), deepest.place.path.Name)
	assert.Equal(t, TooDeep, w.dial(w.addSite(deepest)))
	assert.Equal(t, TooMany, w.dial(w.addSite(top)))
	for i := range MaxEntities + 1 {
		top.apply(&Input{Op: OpOpen, Entity: EntityID(i + 1), Name: strconv.Itoa(i)})
	}
	assert.Equal(t, Crowded, NewFeed(&Input{Entity: MaxEntities + 1}).Next(top.Site).Standing)
}

// Each is a top when it takes the other, so neither can refuse.
func TestTwoSitesThatAdoptEachOtherPart(t *testing.T) {
	w := newWorld(1, standard)
	p, q := w.addSite(nil), w.addSite(nil)
	p.parent, q.parent = q, p
	hello := p.Hello()
	q.apply(hello.Install(q.place.id))
	welcome, _ := q.Admit(&hello)
	q.topology.readmit(q.ports.childPort(p.place.id))
	require.Equal(t, Installed, w.dial(q))
	w.flow(q, true, true)
	w.flow(q, false, true)
	p.apply(hello.Adopt(&welcome))
	w.drain(true)
	assert.NotEqual(t, p.place.top, q.place.top, "one is the top")
	assert.False(t, slices.Contains(p.place.path.Above, p.place.id) || slices.Contains(q.place.path.Above, q.place.id))
}

func TestACrowdOfEntrantsGetsNoGap(t *testing.T) {
	l := standard
	l.window, l.overrun = 16*overhead, 128*overhead
	f := newFigure(t, l, ".1")
	f.enter("c", ".")
	for range 60 {
		f.addEntity(f.site(".1"), "e").enter("c")
	}
	f.rest()
	assert.Zero(t, f.check.gaps)
	assert.Len(t, f.at["."].history.spans["c"].members, 61)
}
