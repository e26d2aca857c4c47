//go:build linux

package upgrade

import (
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestOldClientsWaitAtAFullWorkQueue(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		g := newGroup(t, setup{})
		g.found(today)
		work := func() *harness.Process {
			p := g.Client(today.urgcnode(t), nil, "work", "/jobs", "--timeout", "0", "--queue", "q", "--max-jobs", "2", "--", "sh", "-c", `echo "$(cat)"`)
			p.AwaitLog("watching")
			return p
		}
		first := work()
		first.Signal(syscall.SIGTERM)
		first.RequireExit(0)
		sender := g.client(old, strings.NewReader("1\n2\n3\n4\n"), "send", "--subject", "/jobs", "--json")
		g.members()[0].AwaitLog("a work queue is full")
		assert.Len(t, sender.AwaitLines(2), 2)
		assert.Equal(t, []string{"1", "2", "3", "4"}, work().AwaitLines(4))
		sender.RequireExit(0)
	})
}
