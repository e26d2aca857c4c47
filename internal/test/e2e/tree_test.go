//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/cli/agree"
	"github.com/urgc/urgc/internal/test/harness"
)

var anyGap = agree.ChannelEvent{Type: "gap"}

func (w *cities) install() {
	for i, name := range []string{`\.`, `\.1`, `\.2`} {
		w.sites[i].start()
		w.sites[i].await("tree", "^site "+name+":")
	}
}

func TestDurableSitesLoseNothingToKillsCutsAndAnOutage(t *testing.T) {
	slow(t)
	t.Parallel()
	w := newCities(t, "abc")
	for _, c := range w.sites {
		c.dataDir = t.TempDir()
	}
	w.install()
	top, far := w.sites[0], w.sites[2]
	wide, local := w.enterEverywhere()
	awaitFlow("all", wide...)
	far.await("tree", `(?s)\nall +\. +1\nchildren +\. +1\nlocal2 +\.2 +2\n`)

	for _, end := range []struct {
		at   *city
		link string
	}{{far, `parent +\.`}, {top, `child +\.2`}} {
		holder := end.at.await("tree", end.link+` +up +(\w)`)
		killed := time.Now()
		end.at.members[holder].Kill()
		awaitFlow("all", wide...)
		// The benchmark holds this against its target, on a quiet machine.
		t.Logf("killing the holder of %q paused the way up for %v, and down for %v", end.link, wide[1].pause("w2", killed), wide[2].pause("w1", killed))
		end.at.start(holder)
		end.at.await("status", "^healthy")
	}

	require.NoError(t, w.lan.Partition(far.hosts, slices.Concat(top.hosts, w.sites[1].hosts)))
	wide[2].AwaitLog("a link between this site and the top is down")
	top.await("status", `(?s)^degraded.*tree: the link to the site \.2 is down.*child +\.2 +down +\S+ +\S+ +[1-9]`)
	far.await("status", `(?s)^degraded.*tree: the link to the parent is down`)
	awaitFlow("local2", local[2])
	awaitFlow("all", wide[:2]...)
	require.NoError(t, w.lan.Heal())
	awaitFlow("all", wide...)

	harness.KillAll(slices.Concat(top.all(), w.sites[1].all(), far.all()))
	for _, c := range slices.Backward(w.sites) {
		c.start()
	}
	awaitFlow("all", wide...)
	far.await("tree", `^site \.2:`)

	w.settle()
	for _, e := range w.entities {
		assert.Zero(t, e.count(anyGap), e.Name)
	}
	wide[2].Signal(syscall.SIGTERM)
	wide[2].RequireExit(0)
	for _, e := range wide {
		e.awaitEvent(agree.ChannelEvent{Type: "leave", Channel: "all", Site: ".2", Sender: "w2"})
	}
}

func TestSitesAreRefusedFoundedAnewRemovedAndReinstalled(t *testing.T) {
	slow(t)
	t.Parallel()
	w := newCities(t, "abc")
	top, far := w.sites[0], w.sites[2]
	far.treeKey = newKey(t)
	for _, c := range w.sites {
		c.start()
	}
	far.await("status", `(?s)^degraded.*cannot link to the parent at \S+ [^\n]*key`)
	top.await("status", `(?s)^degraded.*refused a site at \S+ [^\n]*key`)
	w.sites[1].await("tree", `^site \.1:`)
	harness.KillAll(far.all())
	far.treeKey = top.treeKey
	far.start()
	wide, _ := w.enterEverywhere()
	awaitFlow("all", wide...)

	harness.KillAll(far.all())
	far.start()
	top.await("status", `the site \.2 seems to have been founded anew, and is now \.3`)
	wide[2].awaitEvent(agree.ChannelEvent{Type: "gap", Channel: "all"})
	wide[0].awaitEvent(agree.ChannelEvent{Type: "leave", Site: ".2", Sender: "w2"})
	wide[0].awaitEvent(agree.ChannelEvent{Type: "enter", Site: ".3", Sender: "w2"})
	awaitFlow("all", wide...)
	w.settle()
	assert.Zero(t, wide[0].count(anyGap)+wide[1].count(anyGap))

	out, exit := top.ask("tree", "remove", ".9")
	assert.Equal(t, 1, exit)
	assert.Contains(t, out, "no such child")
	for _, name := range []string{".2", ".3"} {
		out, _ = top.ask("tree", "remove", name)
		require.Equal(t, "removed "+name+"\n", out)
	}
	wide[0].awaitEvent(agree.ChannelEvent{Type: "leave", Site: ".3", Sender: "w2"})
	far.await("tree", `(?s)^site \.:.*was removed from its tree`)
	out, exit = far.ask("tree", "reinstall")
	require.Zero(t, exit, out)
	wide[0].awaitEvent(agree.ChannelEvent{Type: "enter", Site: ".4", Sender: "w2"})
	wide[0].awaitEvent(wide[2].send("all"))
}

func TestACycleOfParentsIsNamed(t *testing.T) {
	t.Parallel()
	w := newCities(t, "a")
	for i, c := range w.sites {
		c.parent = w.sites[(i+1)%len(w.sites)]
	}
	for _, c := range w.sites {
		c.start()
	}
	for _, c := range w.sites {
		c.await("status", `(?s)^degraded.*the parents form a cycle.*site \(not installed\)`)
	}
}

func TestChannelCommandTakesLinesAndCommands(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "a", "--tree-key-file", newKey(t))
	a := g.Found()[0]
	input := harness.NewSource(t, "input")
	x := g.Client(harness.Today(t), input.R, "channel", "ops", "--json", "--name", "x")
	x.AwaitLog("entered")
	y := g.Client(harness.Today(t), strings.NewReader("plain\n\xff"), "channel", "ops", "dev", "--name", "y")
	y.AwaitLines(2)

	// The entities keep their channels while the group's key is replaced.
	keyFile := g.Flags[slices.Index(g.Flags, "--key-file")+1]
	old, errOld := os.ReadFile(keyFile)
	next, errNext := os.ReadFile(newKey(t))
	require.NoError(t, errors.Join(errOld, errNext))
	for step, keys := range [][]byte{slices.Concat(old, next), slices.Concat(next, old), next} {
		require.NoError(t, os.WriteFile(keyFile, keys, 0o600))
		for _, p := range []*harness.Process{a, x, y} {
			p.Signal(syscall.SIGHUP)
			p.AwaitLog(fmt.Sprintf(`(?s)(read the key file again.*){%d}`, step+1))
		}
	}

	_, err := input.W.WriteString(`{"enter":"dev"}` + "\nnonsense\n" + `{"channel":"dev","data":"hi"}` + "\n" + `{"leave":"dev"}` + "\n")
	require.NoError(t, err)
	x.AwaitLines(7)
	x.Signal(syscall.SIGINT)
	//nolint:testifylint // Several lines, byte for byte.
	assert.Equal(t, `{"type":"enter","channel":"ops","site":".","sender":"x","members":[{"site":".","name":"x"}]}
{"type":"enter","channel":"ops","site":".","sender":"y"}
{"type":"message","channel":"ops","site":".","sender":"y","data":"plain"}
{"type":"message","channel":"ops","site":".","sender":"y","data_base64":"/w=="}
{"type":"enter","channel":"dev","site":".","sender":"x","members":[{"site":".","name":"y"},{"site":".","name":"x"}]}
{"type":"message","channel":"dev","site":".","sender":"x","data":"hi"}
{"type":"leave","channel":"dev","site":".","sender":"x"}
{"type":"leave","channel":"ops","site":".","sender":"x"}
`, x.Result(1))
	assert.Regexp(t, `not carried out" line=2`, x.Stderr.String())
	y.Signal(syscall.SIGTERM)
	assert.Equal(t, "plain\n\xff\nhi\n", y.Result(0))
}

func TestStatusPageAndMetricsShowTheTree(t *testing.T) {
	slow(t)
	t.Parallel()
	const markup = `<img/src=x/onerror=document.title='run'>`
	w := newCities(t, "a")
	middle := w.sites[1]
	w.sites[2].parent = middle
	b := middle.browse(middle.hosts[0])
	for _, c := range w.sites {
		c.start()
	}
	w.enter(w.sites[0], "x", "all")
	w.enter(middle, "y", "all")
	w.enter(w.sites[2], "z", "all", markup)

	b.visit("http://" + loopback + "/")
	b.shows("#sites", ".1.1")
	b.shows("#links", "parent.upa")
	b.shows("#channels", markup+".1.1 or below")
	b.shows("#channels", "all.2")
	assert.Equal(t, "0", b.eval(`document.querySelectorAll("body img").length`))
	require.NoError(t, w.lan.Partition(middle.hosts, w.sites[2].hosts))
	b.shows("#problems", "the link to the site .1.1 is down")
	b.shows("#links", "child.1.1down")
	b.screenshot("tree")

	metrics := b.eval(`fetch("metrics").then((r) => r.text())`)
	for _, line := range []string{
		`urgc_tree_site_info{site=".1"} 1`, `urgc_tree_link_up{site=".1.1",to="child"} 0`, `urgc_healthy 0`,
		`urgc_tree_channel_info{below="false",channel="all",root="."} 1`, `urgc_tree_channels{root=".1.1"} 1`,
	} {
		assert.Contains(t, metrics, "\n"+line+"\n")
	}
	assert.Regexp(t, `\nurgc_tree_link_lag_seconds\{site=".1.1",to="child"\} [1-9]`, metrics)
	problems, err := promlint.New(strings.NewReader(metrics)).Lint()
	require.NoError(t, err)
	assert.Empty(t, problems)
}

func TestDemoOfSitesPasses(t *testing.T) {
	slow(t)
	t.Parallel()
	status, output := runDemo(t, nil, "--sites", "3")
	require.Zero(t, status, output)
	assert.Contains(t, output, "OK: the 4000 messages of 4 channels at 3 sites")
}
