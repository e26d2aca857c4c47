//go:build linux

package emulator

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

const (
	// termGrace is how long a process has between SIGTERM and SIGKILL.
	termGrace = 3 * time.Second
	killGrace = 10 * time.Second
	pollEvery = 20 * time.Millisecond
)

// evict ends the processes on the mesh's nodes, which would keep them alive.
func (r *record) evict() error {
	warned := map[int]bool{}
	for start := time.Now(); len(r.Namespaces) > 0; time.Sleep(pollEvery) {
		entries, err := os.ReadDir("/proc")
		if err != nil {
			return fmt.Errorf("list the processes on the mesh: %w", err)
		}
		var left []int
		for _, entry := range entries {
			pid, err := strconv.Atoi(entry.Name())
			if err != nil || pid == os.Getpid() {
				continue
			}
			signal := unix.SIGTERM
			if time.Since(start) > termGrace {
				signal = unix.SIGKILL
			} else if warned[pid] {
				signal = 0
			}
			if r.signal(pid, signal) {
				warned[pid], left = true, append(left, pid)
			}
		}
		if len(left) == 0 {
			break
		}
		if time.Since(start) > termGrace+killGrace {
			return fmt.Errorf("processes %v do not end: run `meshemu down` again once they have", left)
		}
	}
	return nil
}

// signal signals a process if it is on the mesh, and reports whether it is.
func (r *record) signal(pid int, signal unix.Signal) bool {
	// This holds on to the process itself, whoever gets its number later.
	process, err := os.FindProcess(pid)
	if err != nil {
		return false
	}
	defer func() { _ = process.Release() }()
	ns, err := netns.GetFromPid(pid)
	if err != nil {
		return false
	}
	defer closeFiles(int(ns))
	if !slices.Contains(r.Namespaces, inode(ns)) || !r.marks(ns) {
		return false
	}
	_ = process.Signal(signal) // If it fails and the process stays, evict says so.
	return true
}

// marks is the proof that a namespace is ours. Its number is none, since the
// kernel gives the numbers of a dead mesh to the next namespaces that anyone makes.
func (r *record) marks(ns netns.NsHandle) bool {
	alias := ""
	err := onOwnThread(func() error {
		if err := netns.Set(ns); err != nil {
			return err
		}
		lo, err := netlink.LinkByName("lo")
		if err == nil {
			alias = lo.Attrs().Alias
		}
		return err
	})
	return err == nil && alias != "" && alias == r.Mark
}

func inode(ns netns.NsHandle) uint64 {
	var stat unix.Stat_t
	if unix.Fstat(int(ns), &stat) != nil {
		return 0
	}
	return stat.Ino
}
