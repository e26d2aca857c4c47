//go:build linux

package harness

import (
	"io"
	"os/exec"
	"path/filepath"
	"slices"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/lab"
)

// On starts a command whose output and logs both go to Stdout.
func (g *Group) On(host *lab.Host, cmd *exec.Cmd) *Process {
	g.T.Helper()
	p := &Process{T: g.T, Name: filepath.Base(cmd.Path), Exited: make(chan struct{}), Cmd: cmd}
	cmd.Stdout, cmd.Stderr = &p.Stdout, &p.Stdout
	return p.start(host, &p.Stdout)
}

// Client starts a command such as send or watch on the free host, with the group's key.
func (g *Group) Client(program Program, input io.Reader, args ...string) *Process {
	g.T.Helper()
	args = slices.Insert(slices.Clone(args), slices.Index(append(slices.Clip(args), "--"), "--"), "--key-file", g.keyFile())
	p := &Process{T: g.T, Name: args[0], Exited: make(chan struct{}), Cmd: program.Command(g.T, args...)}
	p.Cmd.Stdin, p.Cmd.Stdout, p.Cmd.Stderr = input, &p.Stdout, &p.Stderr
	return p.start(g.LAN.Hosts[len(g.Founders)], &p.Stderr)
}

func (g *Group) keyFile() string { return g.Flags[slices.Index(g.Flags, "--key-file")+1] }

// start runs a command that is no member, and shows its log if the test fails.
func (p *Process) start(host *lab.Host, log *Capture) *Process {
	p.T.Helper()
	require.NoError(p.T, host.Start(p.Cmd))
	go func() { _ = p.Cmd.Wait(); close(p.Exited) }()
	p.T.Cleanup(func() {
		if <-p.Exited; p.T.Failed() {
			p.T.Logf("%v: %.2000s", p.Cmd.Args, log)
		}
	})
	return p
}
