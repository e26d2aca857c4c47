//go:build linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab/labtest"
)

// foundOnDisks starts the founders, each on a disk that the test controls.
func (g *group) foundOnDisks() (members []*harness.Process, disks []*harness.Disk) {
	g.T.Helper()
	for _, name := range g.Founders {
		p := g.Prepare(name, "--data-dir", g.T.TempDir())
		members, disks = append(members, p), append(disks, g.LaunchOnDisk(p, g.Host(name)))
	}
	harness.AwaitView(members...)
	harness.AwaitFeatures(members...)
	return members, disks
}

func TestAHungDiskIsNamedAndItsClientsMove(t *testing.T) {
	t.Parallel()
	g := newCloud(t, "abc", "--http", loopback)
	members, disks := g.foundOnDisks()
	c, lines := members[2], harness.NewSource(t, "client")
	// The clients reach c alone until its disk has hung.
	require.NoError(t, g.LAN.Partition(g.LAN.Hosts[:2], g.LAN.Hosts[3:]))
	watcher := g.watch("/lines", "--seed", "10.77.0.3:7778")
	g.Client(harness.Today(t), lines.R, "send", "--subject", "/lines", "--seed", "10.77.0.3:7778", "--timeout", "0", "--session-timeout", "1m")
	lines.Steady()
	watcher.AwaitLines(1)

	disks[2].Hung.Store(true)
	c.AwaitLog("the disk does not answer")
	require.NoError(t, g.LAN.Heal())
	harness.AwaitView(members[:2]...)
	g.awaitStatusOf("c", 1, `^down.*\n  disk_hung \(c\)`)
	ready := g.On(g.Host("c"), harness.Program(tool(t, "curl")).Command(t, "-sw", "%{http_code}", loopback+"/readyz"))
	assert.Regexp(t, `disk does not answer.*\n503`, ready.Result(0))
	watcher.AwaitLines(lines.Count() + 1)

	disks[2].Hung.Store(false)
	c.AwaitLog(`the disk was slow to save a write.*took=\d`)
	harness.AwaitView(members...)
	watcher.AwaitLines(lines.Count() + 10)
	assert.Equal(t, [][]string{{"a", "b", "c"}, {"a", "b"}, {"a", "b", "c"}}, members[0].Output().Views)
}

func TestAGroupWaitsOutAMajorityOfHungDisks(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--http", loopback)
	members, disks := g.foundOnDisks()
	harness.Traffic(members...)
	disks[1].Hung.Store(true)
	disks[2].Hung.Store(true)
	g.awaitStatusOf("b", 1, `^down.*\n  disk_hung \(b\)`)
	g.awaitStatus(1, `^down.*\n  no_majority: .*their disks hang`)
	disks[1].Hung.Store(false)
	disks[2].Hung.Store(false)
	g.Settle(members...)
}

func TestASlowDiskIsNamedAndAFailingOneStopsItsMember(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	members, disks := g.foundOnDisks()
	harness.Traffic(members...)
	disks[2].Delay.Store(1100 * time.Millisecond)
	members[2].AwaitLog("the disk was slow to save a write")
	disks[2].Delay.Store(0)
	harness.AwaitProgress(10, members...)

	disks[2].Fails.Store(true)
	members[2].RequireExit(1)
	assert.Regexp(t, `input/output error.*mend the disk`, members[2].Stderr.String())
	g.Settle(members[:2]...)
}

// smallDisk returns a directory on a file system of its own. That is mounted nowhere,
// and so goes when the test does.
func smallDisk(t *testing.T, size string) string {
	config, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		labtest.Skip(t, fmt.Sprint("cannot make a file system: ", err))
	}
	defer func() { _ = unix.Close(config) }()
	require.NoError(t, unix.FsconfigSetString(config, "size", size))
	require.NoError(t, unix.FsconfigCreate(config))
	root, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	require.NoError(t, err)
	t.Cleanup(func() { _ = unix.Close(root) })
	return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), root)
}

func TestADiskThatIsTooSmallIsNamedEarlyAndCuredByRetainingLess(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--http", loopback, "--history", "1MiB", "--exclude-after", "1m")
	disk := smallDisk(t, "4m")
	dir := filepath.Join(disk, "c")
	a, b := g.Start("a", "--data-dir", t.TempDir()), g.Start("b", "--data-dir", t.TempDir())
	c := g.Start("c", "--data-dir", dir)
	harness.AwaitView(a, b, c)
	c.AwaitLog(`the disk will be full.* retain=1073741824`)
	g.awaitStatusOf("c", 1, `(?s)^degraded.*\n  disk_small \(c\).*--retain`)

	// A new segment repeats what is not final yet, so one burst could fill the disk too soon.
	for range 28 {
		a.Input.Write(10, 10_000, 0)
		a.Input.Finish()
		harness.AwaitProgress(0, a, b, c)
	}
	g.Settle(a, b, c)
	c.Signal(syscall.SIGTERM)
	c.RequireExit(0)
	require.ErrorIs(t, os.WriteFile(filepath.Join(disk, "rest"), make([]byte, 4<<20), 0o600), syscall.ENOSPC)
	c = g.Start("c", "--data-dir", dir)
	c.RequireExit(1)
	assert.Regexp(t, `no space left on device.*less to retain`, c.Stderr.String())

	c = g.Start("c", "--data-dir", dir, "--retain", "1MiB")
	g.Settle(a, b, c)
	harness.RequireOneView(a, b)
	g.awaitStatusOf("c", 0, `^healthy`)
}
