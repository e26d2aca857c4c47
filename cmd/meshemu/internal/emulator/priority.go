//go:build linux

package emulator

import (
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// ahead is in steps of the nice value, and gives the share of about thirty threads.
const ahead = 15

// raisePriority puts the switches ahead of other programs, if it may. One loop plays them
// all, so with an equal share of a busy machine the mesh carries less than the mere retries
// of the programs on it. Its queues then grow, and nothing arrives in time.
//
// Linux has a nice value for each thread, which new threads and processes inherit. The loop
// would wait for Go's other threads, so all are raised but the main one, which starts programs.
func raisePriority() {
	main := os.Getpid()
	priority, err := unix.Getpriority(unix.PRIO_PROCESS, main) // 20 less the nice value
	if err != nil {
		return
	}
	// The second pass finds the threads that were born during the first.
	for range 2 {
		threads, _ := os.ReadDir("/proc/self/task")
		for _, thread := range threads {
			if id, err := strconv.Atoi(thread.Name()); err == nil && id != main {
				_ = unix.Setpriority(unix.PRIO_PROCESS, id, 20-priority-ahead) // a quiet machine does without
			}
		}
	}
}
