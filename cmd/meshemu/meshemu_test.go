//go:build linux

package main

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/cmd/meshemu/internal/emulator"
	"github.com/urgc/urgc/internal/test/lab/labtest"
)

// received is how many frames the kernel has counted on a node's link.
func (u user) received(place, link string) int {
	for line := range strings.Lines(u.run("exec " + place + " -- cat /proc/net/dev")) {
		if fields := strings.Fields(line); fields[0] == link+":" {
			frames, err := strconv.Atoi(fields[2])
			require.NoError(u, err)
			return frames
		}
	}
	u.Fatalf("node %s has no link %s", place, link)
	return 0
}

func TestPingCrossesAHundredNamespaces(t *testing.T) {
	u := newUser(t)
	before, err := net.Interfaces()
	require.NoError(t, err)
	up := u.up("")
	u.ping("10.9.9.1")
	u.ping("fd88::9:9:1")
	s := u.stats("")
	assert.Equal(t, 33, s.HopLimit)
	assert.Len(t, s.Nodes, 100)
	require.Greater(t, len(s.Hops), 18)
	assert.Equal(t, make([]uint64, 18), s.Hops[:18], "nothing may take a short cut")
	assert.Positive(t, u.received("9,9", "north")+u.received("9,9", "west"))
	during, err := net.Interfaces()
	require.NoError(t, err)
	assert.Equal(t, before, during)

	resident := u.resident("3,3", "")
	require.NoError(t, up.Process.Signal(syscall.SIGTERM))
	require.NoError(t, up.Wait())
	assert.ErrorContains(t, resident.Wait(), "terminated")
	u.requireNothingLeft()
}

func TestFaultsComeAndGo(t *testing.T) {
	u := newUser(t)
	u.up("--size 3x3")
	u.ping("10.2.0.1")

	u.run("cut 1,0 0,0")
	frames := u.received("1,0", "west")
	u.stats("--reset")
	u.ping("10.2.0.1")
	assert.GreaterOrEqual(t, u.stats("").MeanHops, 4.0)
	assert.Equal(t, frames, u.received("1,0", "west"))

	u.run("cut 1,0")
	u.run("cut 1,1")
	u.ping("10.2.0.1")
	_, status := u.try("exec 0,0 -- ping -c 1 -W 0.2 10.1.1.1")
	assert.Equal(t, 1, status)
	u.run("restore 1,0")
	assert.Len(t, u.stats("").CutLinks, 1, "restoring a node mends no link")
	u.run("restore")
	u.ping("10.1.1.1")
	assert.Empty(t, u.stats("").CutLinks)

	u.run("load 10000")
	u.run("loss 10%")
	u.awaitStats("deflections and losses", func(s emulator.Stats) bool { return s.Deflected > 0 && s.Drops.Lost > 0 })
	assert.Greater(t, u.received("1,0", "west"), frames)
	u.run("load 0")
	svg := filepath.Join(t.TempDir(), "map.svg")
	assert.Contains(t, u.run("stats --svg "+svg), "loss 10% a hop")
	assert.FileExists(t, svg)

	for line, want := range map[string]string{
		"cut 0,0 2,2": "no link joins", "cut 3,0": "no node 3,0", "exec 0,3 -- true": "no node 0,3", "up": "already running",
	} {
		out, status := u.try(line)
		assert.Equal(t, exitFailure, status, line)
		assert.Contains(t, out, want)
	}
	u.run("down")
	u.requireNothingLeft()
}

func TestTheHopFilterAndTheTorus(t *testing.T) {
	u := newUser(t)
	u.up("--size 4x4 --torus --hop-limit 4")
	u.ping("10.3.3.1")
	assert.Positive(t, u.stats("").Hops[2])
	u.run("load 20000")
	u.awaitStats("filtered packets", func(s emulator.Stats) bool { return s.Filtered > 0 })
	assert.Len(t, u.stats("").Hops, 5)
}

func TestDownAfterAKillEndsOnlyWhatIsOnTheMesh(t *testing.T) {
	u, neighbor := newUser(t), newUser(t)
	up := u.up("--size 2x1")
	neighbor.up("--size 2x1")
	stubborn, bystander := u.resident("1,0", `trap "" TERM; `), neighbor.resident("0,0", "")
	require.NoError(t, up.Process.Kill())
	require.Error(t, up.Wait())
	out, _ := u.try("stats")
	assert.Contains(t, out, "meshemu down")

	// The kernel may give a dead node's number to somebody else's namespace.
	var foreign syscall.Stat_t
	require.NoError(t, syscall.Stat(fmt.Sprintf("/proc/%d/ns/net", bystander.Process.Pid), &foreign))
	lock := filepath.Join(u.dir, "meshemu", "mesh.lock")
	record, err := os.ReadFile(lock)
	require.NoError(t, err)
	edited := strings.Replace(string(record), "[", fmt.Sprintf("[%d,", foreign.Ino), 1)
	require.True(t, json.Valid([]byte(edited)))
	require.NoError(t, os.WriteFile(lock, []byte(edited), 0o600))

	assert.Empty(t, u.run("down"))
	assert.ErrorContains(t, stubborn.Wait(), "killed")
	u.requireNothingLeft()
	assert.Contains(t, u.run("down"), "nothing to remove")
	require.NoError(t, bystander.Process.Signal(syscall.SIGUSR1))
	assert.ErrorContains(t, bystander.Wait(), "user defined signal 1")
}

// With no more of a busy machine than each member has, the switches drown in the members' retries.
func TestTheSwitchesRunAheadOfOtherPrograms(t *testing.T) {
	own, err := unix.Getpriority(unix.PRIO_PROCESS, 0)
	require.NoError(t, err)
	if out, err := exec.Command("nice", "-n", "-1", "true").CombinedOutput(); err != nil || len(out) != 0 {
		labtest.Skip(t, "that needs CAP_SYS_NICE")
	}
	u := newUser(t)
	up := u.up("--size 2x1")
	u.ping("10.1.0.1")
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", up.Process.Pid))
	require.NoError(t, err)
	var ahead []int
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		if priority, err := unix.Getpriority(unix.PRIO_PROCESS, id); err == nil && priority > own {
			ahead = append(ahead, id)
		}
	}
	assert.Greater(t, len(ahead), len(threads)/2)
	assert.NotContains(t, ahead, up.Process.Pid, "the main thread starts the demo's members")
}

func TestMissingPrivilegesAreExplained(t *testing.T) {
	u := newUser(t)
	cmd := u.command("up")
	if os.Geteuid() == 0 {
		// A user namespace in which it is not root leaves it no capability.
		ids := []syscall.SysProcIDMap{{ContainerID: 1, HostID: 0, Size: 1}}
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWUSER, UidMappings: ids, GidMappings: ids}
	}
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil {
		labtest.Skip(t, "cannot drop privileges: "+err.Error())
	}
	assert.Equal(t, exitFailure, cmd.ProcessState.ExitCode())
	assert.Regexp(t, "CAP_SYS_ADMIN.*sudo", string(out))
	u.requireNothingLeft()
}

func TestBadUsage(t *testing.T) {
	u := newUser(t)
	for _, line := range []string{
		"up --size 10", "up --size 1x1", "up --size 99x99", "up --hop-limit -1", "up --name ../x", "demo --size 3x3",
		"exec 0,0", "exec here -- true", "load many", "load 100001", "loss 0.1", "loss 101%", "loss NaN%", "cut", "restore 1",
	} {
		out, status := u.try(line)
		assert.Equal(t, exitUsage, status, "%s: %s", line, out)
	}
	_, status := u.try("exec 0,0 -- no-such-program")
	assert.Equal(t, exitNotFound, status)
	out, _ := u.try("stats")
	assert.Contains(t, out, "meshemu up")
	u.requireNothingLeft()
}

func TestDemo(t *testing.T) {
	u := newUser(t)
	urgcnode := filepath.Join(t.TempDir(), "urgcnode")
	built, err := exec.Command("go", "build", "-buildvcs=false", "-o", urgcnode, urgcnodePackage).CombinedOutput()
	require.NoError(t, err, string(built))
	assert.Regexp(t, `(?s)mesh up.*cut the link.*same 2000 messages.*mesh down`, u.run("demo --size 5x4 --urgcnode "+urgcnode))
	u.requireNothingLeft()

	out, status := u.try("demo --size 5x2 --urgcnode false")
	assert.Equal(t, exitFailure, status)
	assert.Contains(t, out, "ended early")
	u.requireNothingLeft()
}
