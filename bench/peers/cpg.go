//go:build linux

package main

import (
	"context"
	"fmt"
	"runtime"
	"unsafe"

	"github.com/ebitengine/purego"
	"go.uber.org/atomic"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/bench/internal/worker"
)

// csError and these constants are from corosync/corotypes.h and cpg.h.
type csError int32

const (
	csOK               csError = 1
	csTryAgain         csError = 6
	csDispatchBlocking         = 3
	cpgTypeAgreed              = 2
)

type cpgName struct {
	length uint32
	value  [128]byte
}

type cpgCallbacks struct{ deliver, confchg uintptr }

// cpg is a client of Corosync's closed process groups. It loads the system's
// libcpg at run time, so that building it needs neither cgo nor Corosync.
type cpg struct {
	handle uint64
	mcast  uintptr
	iov    unix.Iovec

	daemon, members, room int
	joined, changes       atomic.Uint64
	packer                *packer
	epochs                epochs
}

func joinCPG(daemon int, setup worker.Setup, sink *worker.Sink) (*cpg, error) {
	lib, err := purego.Dlopen("libcpg.so.4", purego.RTLD_NOW)
	if err != nil {
		return nil, fmt.Errorf("%w: install the package corosync", err)
	}
	var (
		initialize func(*uint64, *cpgCallbacks) csError
		join       func(uint64, *cpgName) csError
		dispatch   func(uint64, int32) csError
	)
	purego.RegisterLibFunc(&initialize, lib, "cpg_initialize")
	purego.RegisterLibFunc(&join, lib, "cpg_join")
	purego.RegisterLibFunc(&dispatch, lib, "cpg_dispatch")
	c := &cpg{daemon: daemon, members: len(setup.Addrs), packer: newPacker(setup, sink)}
	if c.mcast, err = purego.Dlsym(lib, "cpg_mcast_joined"); err != nil {
		return nil, err
	}

	callbacks := &cpgCallbacks{
		deliver: purego.NewCallback(func(_, _, _, _ uintptr, data *byte, size uintptr) {
			c.epochs.delivering()
			c.packer.deliver(unsafe.Slice(data, size))
		}),
		confchg: purego.NewCallback(func(_, _, _, joined uintptr) {
			c.epochs.led(c.changes.Inc())
			c.joined.Store(uint64(joined))
		}),
	}
	if err := untilUp("cpg_initialize", func() csError { return initialize(&c.handle, callbacks) }); err != nil {
		return nil, err
	}
	var name cpgName
	name.length = uint32(copy(name.value[:], "bench"))
	if err := untilUp("cpg_join", func() csError { return join(c.handle, &name) }); err != nil {
		return nil, err
	}
	go func() {
		sink.Fail(fmt.Errorf("cpg_dispatch ended with code %d", dispatch(c.handle, csDispatchBlocking)))
	}()
	go func() { sink.Fail(c.packer.pump(c.multicast)) }()
	return c, nil
}

// untilUp repeats a call that fails while the daemon is starting.
func untilUp(name string, call func() csError) error {
	return eventually(name, func() error {
		if code := call(); code != csOK {
			return fmt.Errorf("failed with code %d", code)
		}
		return nil
	})
}

func (c *cpg) Send(_ context.Context, data []byte) error {
	c.packer.add(data)
	return nil
}

func (c *cpg) multicast(data []byte) error {
	defer c.packer.buffers.put(data)
	var pin runtime.Pinner
	defer pin.Unpin()
	pin.Pin(&data[0])
	c.iov.Base = &data[0]
	c.iov.SetLen(len(data))
	for {
		result, _, _ := purego.SyscallN(c.mcast, uintptr(c.handle), cpgTypeAgreed, uintptr(unsafe.Pointer(&c.iov)), 1)
		switch code := csError(result); code {
		case csOK:
			return nil
		case csTryAgain:
			// Unlike time.Sleep, this wakes in well under a millisecond.
			_ = unix.Nanosleep(&unix.Timespec{Nsec: 100_000}, nil) // A signal only makes it shorter.
		default:
			return fmt.Errorf("cpg_mcast_joined failed with code %d", code)
		}
	}
}

func (c *cpg) State() worker.State {
	return worker.State{Ready: c.joined.Load() == uint64(c.members), Epoch: c.epochs.count.Load(), Daemon: c.daemon, SocketRoom: c.room}
}
