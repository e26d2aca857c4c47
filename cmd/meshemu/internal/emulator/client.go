//go:build linux

package emulator

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"runtime"
	"time"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Stats returns the counts, and starts them again from zero if reset is true.
func (h Handle) Stats(reset bool) (*Stats, error) {
	answer, _, err := h.ask(request{Verb: verbStats, Reset: reset})
	return answer.Stats, err
}

// SetLoad sets how many packets a second go between random pairs of nodes.
func (h Handle) SetLoad(rate int) error { return h.tell(request{Verb: verbLoad, Load: rate}) }

// SetLoss sets the chance that a packet is lost on each link that it crosses.
func (h Handle) SetLoss(chance float64) error { return h.tell(request{Verb: verbLoss, Loss: chance}) }

// Cut cuts off one node, or cuts the link between two.
func (h Handle) Cut(places ...Place) error { return h.tell(request{Verb: verbCut, Places: places}) }

// Restore undoes a Cut, or with no places every Cut.
func (h Handle) Restore(places ...Place) error {
	return h.tell(request{Verb: verbRestore, Places: places})
}

// Exec replaces this process with a program on a node. It returns only errors,
// and may then have left the calling goroutine on the node.
func (h Handle) Exec(on Place, path string, argv []string) error {
	_, files, err := h.ask(request{Verb: verbEnter, Places: []Place{on}})
	if err != nil {
		return err
	}
	defer closeFiles(files...)
	if len(files) != 1 {
		return errors.New("the mesh's namespace did not arrive: raise `ulimit -n`")
	}
	runtime.LockOSThread()
	if err := netns.Set(netns.NsHandle(files[0])); err != nil {
		return fmt.Errorf("enter node %v: %w; use sudo, or the `unshare` shell that started the mesh", on, err)
	}
	return fmt.Errorf("run %s: %w", path, unix.Exec(path, argv, os.Environ()))
}

// Down stops the mesh or clears up after it, and reports whether there was one.
func (h Handle) Down(ctx context.Context) (found bool, err error) {
	if err := h.checkDir(); errors.Is(err, os.ErrNotExist) {
		return false, nil
	}
	c, err := h.awaitClaim(ctx, func() error {
		// A mesh that is starting or dying does not answer. The next try may.
		found = true
		_ = h.tell(request{Verb: verbDown})
		return nil
	})
	if err != nil {
		return found, err
	}
	stale, err := c.release()
	return found || stale, err
}

func (h Handle) tell(q request) error {
	_, _, err := h.ask(q)
	return err
}

func (h Handle) ask(q request) (answer reply, files []int, err error) {
	var conn *net.UnixConn
	if err = h.checkDir(); err == nil {
		conn, err = net.DialUnix("unix", nil, &net.UnixAddr{Name: h.socket()})
	}
	switch {
	case errors.Is(err, os.ErrNotExist):
		return answer, nil, fmt.Errorf("no mesh %q is running in %s: start one with `meshemu up --name %[1]s`, and run every command as the same user", h.name, h.dir)
	case errors.Is(err, unix.ECONNREFUSED):
		return answer, nil, fmt.Errorf("mesh %q has died: clear up with `meshemu down --name %[1]s`", h.name)
	case err != nil:
		return answer, nil, err
	}
	defer conn.Close()
	if files, err = exchange(conn, q, &answer); err != nil {
		return answer, nil, fmt.Errorf("mesh %q did not answer: %w; if it has died, run `meshemu down --name %[1]s`", h.name, err)
	}
	if answer.Error != "" {
		return answer, nil, errors.New(answer.Error)
	}
	return answer, files, nil
}

func exchange(conn *net.UnixConn, q request, answer *reply) (files []int, err error) {
	if err := errors.Join(conn.SetDeadline(time.Now().Add(patience)), json.NewEncoder(conn).Encode(q)); err != nil {
		return nil, err
	}
	control := make([]byte, unix.CmsgSpace(4))
	_, size, _, _, err := conn.ReadMsgUnix(make([]byte, 1), control)
	if err != nil {
		return nil, err
	}
	if messages, _ := unix.ParseSocketControlMessage(control[:size]); len(messages) == 1 {
		files, _ = unix.ParseUnixRights(&messages[0]) // The caller notices none.
	}
	if err := json.NewDecoder(io.LimitReader(conn, maxMessage)).Decode(answer); err != nil {
		closeFiles(files...)
		return nil, err
	}
	return files, nil
}
