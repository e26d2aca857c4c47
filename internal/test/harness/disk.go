//go:build linux

package harness

import (
	"errors"
	"os/exec"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"
	"go.uber.org/atomic"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/lab/labtest"
)

// Disk decides when the syncs of one process return, and how. The kernel asks it
// about each, by seccomp_unotify(2). Unlike a frozen file system, that leaves
// nothing behind if the test dies.
type Disk struct {
	Hung  atomic.Bool     // no sync returns while this is set
	Delay atomic.Duration // that each sync takes
	Fails atomic.Bool     // with EIO
	Holds atomic.Bool     // a sync, because of Hung; only the disk sets it
}

// LaunchOnDisk is Launch for a member whose disk the test controls.
func (g *Group) LaunchOnDisk(p *Process, host *lab.Host) *Disk {
	g.T.Helper()
	var disk Disk
	var serving sync.WaitGroup
	g.T.Cleanup(serving.Wait)
	g.launchWith(p, func(cmd *exec.Cmd) error {
		started := make(chan error, 2)
		serving.Go(func() {
			// The child inherits the filter from this thread, and dies with it.
			started <- host.Do(func() error {
				listener, err := interceptSyncs()
				if err != nil {
					return errors.Join(errNoSeccomp, err)
				}
				defer unix.Close(listener)
				cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
				if err := cmd.Start(); err != nil {
					return err
				}
				started <- nil
				disk.serve(listener, p)
				return nil
			})
		})
		err := <-started
		if errors.Is(err, errNoSeccomp) {
			labtest.Skip(g.T, err.Error())
		}
		require.NoError(g.T, err)
		return nil
	})
	return &disk
}

var errNoSeccomp = errors.New("this kernel does not let a test hold up system calls")

func interceptSyncs() (listener int, err error) {
	const load, ifEqual, verdict = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ, unix.BPF_RET
	filter := []unix.SockFilter{
		{Code: load}, // the call's number
		{Code: ifEqual, K: unix.SYS_FSYNC, Jt: 2},
		{Code: ifEqual, K: unix.SYS_FDATASYNC, Jt: 1},
		{Code: verdict, K: unix.SECCOMP_RET_ALLOW},
		{Code: verdict, K: unix.SECCOMP_RET_USER_NOTIF},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	fd, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_NEW_LISTENER, uintptr(unsafe.Pointer(&program)))
	if errno != 0 {
		return 0, errno
	}
	return int(fd), nil
}

// These are the kernel's seccomp_notif and seccomp_notif_resp.
type (
	heldCall struct {
		id uint64
		_  [72]byte
	}
	callVerdict struct {
		id    uint64
		_     int64
		errno int32
		flags uint32
	}
)

func (d *Disk) serve(listener int, p *Process) {
	for p.Running() {
		if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(listener), Events: unix.POLLIN}}, 20); n <= 0 {
			continue
		}
		var call heldCall
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(listener), unix.SECCOMP_IOCTL_NOTIF_RECV, uintptr(unsafe.Pointer(&call))); errno != 0 {
			continue // a signal has ended the call
		}
		for time.Sleep(d.Delay.Load()); d.Hung.Load() && p.Running(); {
			d.Holds.Store(true)
			time.Sleep(Pace)
		}
		d.Holds.Store(false)
		verdict := callVerdict{id: call.id, flags: unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE}
		if d.Fails.Load() {
			verdict = callVerdict{id: call.id, errno: -int32(unix.EIO)}
		}
		// It fails only for a call that a signal has ended, which then comes again.
		_, _, _ = unix.Syscall(unix.SYS_IOCTL, uintptr(listener), unix.SECCOMP_IOCTL_NOTIF_SEND, uintptr(unsafe.Pointer(&verdict)))
	}
}
