//go:build linux

package upgrade

import (
	"net/http"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestFeaturesWaitForTheLastMemberAndThenRefuseOldOnes(t *testing.T) {
	slow(t)
	for name, s := range map[string]setup{"in memory": {}, "on disks": {durable: true}} {
		t.Run(name, func(t *testing.T) {
			eachRelease(t, func(t *testing.T, old *release) { switchOn(newGroup(t, s), old) })
		})
	}
}

func switchOn(g *group, old *release) {
	t := g.T
	ask := func(status int, args ...string) string {
		return g.command(today, "a", append(args, "--http", httpAddr)...).Result(status)
	}
	upgrade := func(name string) {
		g.stop(name)
		p := g.start(today, name)
		p.Until("be ready", func() bool {
			status, _ := g.request(name, http.MethodGet, "/readyz", "", nil)
			return status == http.StatusOK
		})
	}
	g.found(old)
	assert.Contains(t, ask(1, "members"), "upgrade it")
	upgrade("a")
	upgrade("b")
	g.latest["a"].Until("hear b", func() bool { return regexp.MustCompile(`(?m)^b .* members`).MatchString(ask(0, "members")) })

	refusal := ask(1, "members", "remove", "c")
	assert.Regexp(t, `not sent: .*too old.*"members" is off until .*: c\n`, refusal)
	assert.Regexp(t, `(?m)^c +\w+ +\S+ +- +- `, ask(0, "members"))
	_, metrics := g.request("a", http.MethodGet, "/metrics", "", nil)
	assert.Contains(t, metrics, `urgc_member_info{member="c",release=""} 1`)
	assert.Contains(t, metrics, `urgc_member_feature{feature="members",member="b"} 1`)
	assert.NotContains(t, metrics, "urgc_feature_on")
	_, metrics = g.request("c", http.MethodGet, "/metrics", "", nil)
	assert.Contains(t, metrics, `urgc_dropped_datagrams_total{reason="malformed"} 0`, "the old member could not read something")

	upgrade("c")
	harness.AwaitFeatures(g.members()...)
	_, metrics = g.request("a", http.MethodGet, "/metrics", "", nil)
	assert.Contains(t, metrics, `urgc_feature_on{feature="members"} 1`)

	late := g.start(old, "d")
	late.AwaitLog("upgrade the older one")
	g.latest["a"].AwaitLog(`refusing processes .* upgrade them.*\[d\]`)
	assert.Contains(t, ask(1, "status"), "too_old (d)")
	assert.Empty(t, late.Output().Views)
	g.stop("d")
	joiner := g.start(today, "d")
	harness.AwaitView(append(g.members(), joiner)...)

	assert.Equal(t, "removed d\n", ask(0, "members", "remove", "d"))
	joiner.RequireExit(0)
	harness.AwaitView(g.members()...)
	g.Settle(g.members()...)
	if g.durable {
		g.stop("c")
		back := g.start(old, "c")
		back.RequireExit(2)
		assert.Contains(t, back.Stderr.String(), "run the newer release that wrote it")
	}
}
