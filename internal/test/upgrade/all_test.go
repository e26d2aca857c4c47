//go:build linux

package upgrade

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestWatchingAllNeedsOneNewMember(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		g := newGroup(t, setup{})
		g.found(old)
		refused := g.client(today, nil, "watch", "--all", "--from", "1")
		refused.RequireExit(2)
		refused.AwaitLog("upgrade the members")
		assert.Empty(t, refused.Stdout.String())
		g.client(today, nil, "watch", "/x", "--from", "1", "--until", "1").RequireExit(0)

		g.stop("c")
		harness.AwaitView(g.members("c")...)
		g.start(today, "c")
		harness.AwaitView(g.members()...)
		watcher := g.watch(today, "--all")
		sent := g.send(old, "no subject\n")
		requirePrints(watcher, []message{{"message", sent[0].Order, "client", "no subject"}})
	})
}
