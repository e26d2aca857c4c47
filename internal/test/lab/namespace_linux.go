package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// namespace is an anonymous network namespace with a thread that lives in it.
//
// The kernel sends a child its parent-death signal when the thread that forked
// it ends, not the process. So commands start from this one thread, which ends
// with the namespace and takes them along.
type namespace struct {
	fd    netns.NsHandle
	links *netlink.Handle
	calls chan func()
}

func newNamespace() (*namespace, error) {
	n := &namespace{calls: make(chan func())}
	opened := make(chan error)
	onDisposableThread(func() {
		err := n.open()
		opened <- err
		if err != nil {
			return
		}
		for call := range n.calls {
			call()
		}
	})
	if err := <-opened; err != nil {
		return nil, err
	}
	return n, nil
}

func (n *namespace) open() (err error) {
	if n.fd, err = netns.New(); err != nil {
		return fmt.Errorf("%w (%w): run as root, or under `unshare -Urnm`", ErrUnavailable, err)
	}
	if n.links, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return errors.Join(fmt.Errorf("open netlink: %w", err), n.fd.Close())
	}
	return nil
}

func (n *namespace) close() {
	close(n.calls)
	n.links.Close()
	_ = n.fd.Close() // Nothing was written to it.
}

// call runs f, which must not block, on the namespace's own thread.
func (n *namespace) call(f func() error) error {
	done := make(chan error)
	n.calls <- func() { done <- f() }
	return <-done
}

func (n *namespace) start(cmd *exec.Cmd) error {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	return n.call(cmd.Start)
}

// enter returns once f no longer depends on the namespace staying open.
func (n *namespace) enter(f func() error) <-chan error {
	entered, done := make(chan struct{}), make(chan error, 1)
	onDisposableThread(func() {
		err := netns.Set(n.fd)
		close(entered)
		if err != nil {
			done <- fmt.Errorf("enter the namespace: %w", err)
			return
		}
		// A failed assertion in a test ends the goroutine inside f.
		err = errors.New("the function ended its goroutine without returning")
		defer func() { done <- err }()
		err = f()
	})
	<-entered
	return done
}

// sysctl sets a key under net/. A key that this kernel lacks belongs to a
// feature that it lacks, which then needs no tuning.
func (n *namespace) sysctl(key, value string) error {
	return n.call(func() error {
		err := os.WriteFile("/proc/sys/net/"+key, []byte(value), 0o600)
		if errors.Is(err, os.ErrNotExist) {
			return nil
		}
		return err
	})
}

// onDisposableThread runs f on a thread that ends with it, so that no other
// goroutine can ever find itself in f's namespace.
func onDisposableThread(f func()) {
	moved := make(chan struct{})
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			// The main thread never ends, and /proc/self/net follows it. While
			// it is held here, the next goroutine has to take another.
			onDisposableThread(f)
			runtime.UnlockOSThread()
			close(moved)
			return
		}
		close(moved)
		f()
	}()
	<-moved
}
