//go:build linux

package upgrade

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestLocksAndConsensusWaitForTheLastMember(t *testing.T) {
	slow(t)
	eachRelease(t, func(t *testing.T, old *release) {
		g := newGroup(t, setup{})
		g.found(old)
		upgrade := func(name string) {
			g.stop(name)
			harness.AwaitView(g.members(name)...)
			g.start(today, name)
			harness.AwaitView(g.members()...)
		}
		refused := func(names string) {
			p := g.client(today, nil, "propose", "x", "too early")
			assert.Empty(t, p.Result(2))
			p.AwaitLog(`not sent: .*"services" is off until .*[:,] ` + names + `\n`)
		}
		refused("[abc]")
		upgrade("a")
		upgrade("b")
		refused("c")
		status, answer := g.request("a", http.MethodPost, "/v1/decisions/x", "too early", nil)
		assert.Equal(t, http.StatusConflict, status)
		assert.Regexp(t, `too_old.*[:,] c"`, answer)
		_, metrics := g.request("c", http.MethodGet, "/metrics", "", nil)
		assert.Contains(t, metrics, `urgc_dropped_datagrams_total{reason="malformed"} 0`, "the old member could not read something")

		upgrade("c")
		harness.AwaitFeatures(g.members()...)
		assert.Equal(t, "red\n", g.client(today, nil, "propose", "x", "red").Result(0))
		assert.Len(t, g.send(old, "an old client is not disturbed\n"), 1)
		g.Settle(g.members()...)
	})
}
