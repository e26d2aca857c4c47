//go:build linux

package upgrade

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestEarlyLinesAreRefusedBesideAnOldMember(t *testing.T) {
	slow(t)
	eachRelease(t, func(t *testing.T, old *release) {
		g := newGroup(t, setup{})
		a, b, c := g.Start("a", "--early"), g.start(today, "b"), g.start(old, "c")
		harness.AwaitView(a, b, c)
		a.Input.Send(1)
		a.AwaitLog(`input lines were not sent.*early.* is off until these members are upgraded.*: c`)
		b.Input.Send(1)
		for _, p := range []*harness.Process{a, c} {
			p.Until("print b's line", func() bool { return len(p.Output().From("b")) == 1 })
			assert.Empty(t, p.Output().From("a"))
		}

		g.stop("c")
		c = g.start(today, "c")
		a.AwaitLog("every member has these features")
		a.Input.Send(1)
		c.Until("print a's line", func() bool { return len(c.Output().From("a")) == 1 })
		assert.Contains(t, a.AwaitLines(5)[4], `{"type":"message","early":true,"sender":"a",`)
	})
}
