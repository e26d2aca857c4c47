//go:build linux

package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/urgc/urgc/cmd/meshemu/internal/emulator"
	"github.com/urgc/urgc/internal/cli/demo"
)

const (
	urgcnodePackage = "github.com/urgc/urgc/cmd/urgcnode"
	demoPatience    = 60 * time.Second
)

// findURGCNode returns the program, and a function that removes it if it was built.
func findURGCNode(ctx context.Context, named string) (path string, remove func(), err error) {
	remove = func() {}
	if named != "" {
		path, err = exec.LookPath(named)
		return path, remove, err
	}
	self, _ := os.Executable()
	for _, candidate := range []string{filepath.Join(filepath.Dir(self), "urgcnode"), "urgcnode"} {
		if path, err = exec.LookPath(candidate); err == nil {
			return path, remove, nil
		}
	}
	dir, err := os.MkdirTemp("", "meshemu-demo-")
	if err != nil {
		return "", nil, err
	}
	remove = func() { _ = os.RemoveAll(dir) }
	path = filepath.Join(dir, "urgcnode")
	fmt.Println("building urgcnode, which is neither beside meshemu nor on PATH")
	if out, err := exec.CommandContext(ctx, "go", "build", "-buildvcs=false", "-o", path, urgcnodePackage).CombinedOutput(); err != nil {
		remove()
		return "", nil, fmt.Errorf("name it with --urgcnode, since it cannot be built here: %w\n%s", err, bytes.TrimSpace(out))
	}
	return path, remove, nil
}

// group is the demo's urgcnode processes.
type group struct {
	demo.Group
	mesh, urgcnode string
}

func (g *group) start(places []emulator.Place) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	return g.Start(len(places), func(i int, args ...string) *exec.Cmd {
		// Nothing outside the mesh can reach the group, so it needs no key.
		args = append([]string{"exec", "--name", g.mesh, places[i].String(), "--", g.urgcnode}, append(args, "--insecure")...)
		cmd := exec.Command(self, args...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
		return cmd
	})
}

// send has every member send a line at each tick.
func (g *group) send(ctx context.Context, lines int, pace time.Duration) error {
	ticks := time.Tick(pace)
	for range lines {
		demo.SendEach(g.Members)
		if err := g.AwaitTick(ctx, ticks); err != nil {
			return err
		}
	}
	return nil
}

// await waits until done holds for every member.
func (g *group) await(ctx context.Context, what string, done func(*demo.Member) bool) error {
	ctx, cancel := context.WithTimeoutCause(ctx, demoPatience, fmt.Errorf("gave up after %v (on a busy machine the switches keep up only with CAP_SYS_NICE)", demoPatience))
	defer cancel()
	return g.Await(ctx, what, g.Members, done)
}
