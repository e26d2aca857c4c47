//go:build linux

package e2e

import (
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/test/harness"
)

const didNotRun = `this process did not run for a while.* for=\d`

// A hypervisor freezes all its guests for a backup, and thaws them one by one.
func TestAGroupThatIsFrozenWholeExcludesNobodyAndSaysSo(t *testing.T) {
	t.Parallel()
	const excludeAfter = 2 * time.Second
	g := newGroup(t, "abc", "--exclude-after", excludeAfter.String())
	members := g.Found()
	harness.Traffic(members...)
	for _, p := range members {
		p.Pause()
	}
	time.Sleep(excludeAfter + time.Second/2) // the fault itself
	members[0].Signal(syscall.SIGCONT)
	members[0].AwaitLog(didNotRun)
	for _, p := range members[1:] {
		p.Signal(syscall.SIGCONT)
	}
	members[2].AwaitLog(didNotRun)
	g.Settle(members...)
	harness.RequireOneView(members...)
}

func TestAMemberThatIsExcludedInAPauseBlamesThePause(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--exclude-after", "2s")
	members := g.Found()
	c := members[2]
	c.Pause()
	harness.AwaitView(members[:2]...)
	c.Signal(syscall.SIGCONT)
	c.RequireExit(3)
	assert.Regexp(t, `excluded this member; this process had not run for \d.*CPU limit`, c.Stderr.String())
}

// A CPU quota lets a process run for a slice of each period.
func TestAThrottledMemberKeepsItsPlace(t *testing.T) {
	slow(t)
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.Found()
	harness.Traffic(members...)
	for c, start := members[2], members[0].Input.Count(); members[0].Input.Count() < start+harness.PastExclusion; {
		c.Pause()
		harness.AwaitProgress(harness.PerSecond/4, members[:2]...)
		printed := len(c.Stdout.Bytes())
		c.Signal(syscall.SIGCONT)
		c.Until("use its slice", func() bool { return len(c.Stdout.Bytes()) > printed })
	}
	g.Settle(members...)
	harness.RequireOneView(members...)
}

func TestAPauseInTheMidstOfAWriteIsNotPutDownToTheDisk(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "a")
	members, disks := g.foundOnDisks()
	a, disk := members[0], disks[0]
	disk.Hung.Store(true)
	a.Input.Send(1)
	a.Until("begin a write", disk.Holds.Load)
	a.Pause()
	time.Sleep(clag.HungAfter + time.Second/2) // the fault itself
	disk.Hung.Store(false)
	a.Signal(syscall.SIGCONT)
	a.AwaitLog(didNotRun)
	harness.AwaitProgress(0, a)
	a.Input.Steady()
	harness.AwaitProgress(harness.PerSecond, a) // the log is written twice a second
	assert.NotContains(t, a.Stderr.String(), "the disk")
}
