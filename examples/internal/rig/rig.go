//go:build linux

// Package rig tests an example as real processes on a LAN of network namespaces.
// The processes are the test's own binary, which runs the example's main.
package rig

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/lab/labtest"
	"github.com/urgc/urgc/uic"
)

const (
	roleVariable = "URGC_EXAMPLE_ROLE"
	// patience is generous because only a failing test uses it up.
	patience = time.Minute
)

// Durable is the role of replicas that have a data directory.
const Durable = "durable"

// Role is empty in the test itself. In a process that the rig started, it is what
// was given to New.
func Role() string { return os.Getenv(roleVariable) }

// Rig is the replicas a, b and c on a host each, and two hosts for clients.
type Rig struct {
	// Dir is the working directory of every process.
	Dir string

	t             *testing.T
	lan           *lab.LAN
	key           uic.Key
	cluster, role string
	replicas      [3]*replica
	closing       sync.WaitGroup
}

type replica struct {
	cmd  *exec.Cmd
	log  string
	dead chan struct{}
}

// New starts the replicas, and waits for their view.
func New(t *testing.T, cluster, role string) *Rig {
	t.Helper()
	r := &Rig{Dir: t.TempDir(), t: t, lan: labtest.New(t, 5), key: uic.NewKey(), cluster: cluster, role: role}
	t.Cleanup(r.closing.Wait)
	require.NoError(t, uic.WriteKeyFile(filepath.Join(r.Dir, "group.key"), r.key))
	for i := range r.replicas {
		r.start(i)
	}
	for i := range r.replicas {
		r.awaitView(i, "a b c")
	}
	return r
}

func (r *Rig) command(args ...string) *exec.Cmd {
	self, err := os.Executable()
	require.NoError(r.t, err)
	cmd := exec.CommandContext(r.t.Context(), self, args...)
	cmd.Dir, cmd.Env = r.Dir, append(os.Environ(), roleVariable+"="+r.role, "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	return cmd
}

func (r *Rig) start(i int) {
	log, err := os.CreateTemp(r.Dir, "log")
	require.NoError(r.t, err)
	defer log.Close()
	name := string(rune('a' + i))
	args := []string{"serve", name, "a,b,c"}
	if r.role == Durable {
		args = append([]string{"-data-dir", "data-" + name}, args...)
	}
	p := &replica{r.command(args...), log.Name(), make(chan struct{})}
	p.cmd.Stderr, r.replicas[i] = log, p
	require.NoError(r.t, r.lan.Hosts[i].Start(p.cmd))
	go func() { _ = p.cmd.Wait(); close(p.dead) }()
	r.t.Cleanup(func() {
		if <-p.dead; p.cmd.ProcessState.Exited() || r.t.Failed() {
			r.t.Errorf("replica %d: %v\n%s", i, p.cmd.ProcessState, p.output())
		}
	})
}

func (p *replica) output() []byte {
	text, _ := os.ReadFile(p.log) // a wait on it fails instead
	return text
}

func (r *Rig) kill(i int) {
	require.NoError(r.t, r.replicas[i].cmd.Process.Kill())
	<-r.replicas[i].dead
}

// Await waits for a condition.
func (r *Rig) Await(what string, done func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(5 * time.Millisecond) {
		require.True(r.t, time.Now().Before(deadline), "waited %v for %s", patience, what)
	}
}

var viewLine = regexp.MustCompile(`new view .* members="\[(.*)\]"`)

func (r *Rig) awaitView(i int, members string) {
	r.t.Helper()
	r.Await("the view "+members, func() bool {
		views := viewLine.FindAllSubmatch(r.replicas[i].output(), -1)
		return len(views) != 0 && string(views[len(views)-1][1]) == members
	})
}

// Run runs the example on a client's host, and returns all that it printed.
func (r *Rig) Run(args ...string) (string, error) {
	cmd := r.command(args...)
	out, err := os.CreateTemp(r.Dir, "out")
	if err != nil {
		return "", err
	}
	cmd.Stdout, cmd.Stderr = out, out
	runErr := r.lan.Hosts[3].Run(cmd)
	text, err := os.ReadFile(out.Name())
	return string(text), errors.Join(runErr, err, out.Close())
}

// Dial returns client i. Those with odd numbers end up in the minority in Storm.
func (r *Rig) Dial(i int) (client *uic.Client) {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), patience)
	defer cancel()
	require.NoError(r.t, r.lan.Hosts[3+i%2].Do(func() (err error) {
		client, err = uic.Dial(ctx, uic.ClientConfig{Key: r.key, Cluster: r.cluster, SessionTimeout: 5 * patience})
		return err
	}))
	// The replicas are dead by then, so each Close sits out its wait.
	r.t.Cleanup(func() { r.closing.Go(func() { _ = client.Close() }) })
	return client
}

func (r *Rig) awaitProgress(count func() int) {
	r.t.Helper()
	goal := count() + 100
	r.Await("the clients' progress", func() bool { return count() >= goal })
}

// Outages kills all replicas at once, three times and under load. Each time
// another two start first, and must serve before the third is back.
func (r *Rig) Outages(count func() int) {
	r.t.Helper()
	require.NoError(r.t, r.lan.SetLoss(0.02))
	for last := range r.replicas {
		r.awaitProgress(count)
		// Those that were excluded meanwhile must be back, or two may not do.
		for i := range r.replicas {
			r.awaitView(i, "a b c")
		}
		for _, p := range r.replicas {
			require.NoError(r.t, p.cmd.Process.Kill())
		}
		for _, p := range r.replicas {
			<-p.dead
		}
		r.start((last + 2) % 3)
		r.start((last + 1) % 3)
		r.awaitProgress(count)
		r.start(last)
	}
	r.awaitProgress(count)
}

// Storm loses datagrams throughout, pauses c, kills and restarts a, cuts b off with half of
// the clients until it is excluded, and then kills c. So in the end all state has
// been through a snapshot. Between the faults it waits for the count to rise.
func (r *Rig) Storm(count func() int) {
	r.t.Helper()
	progress := func() { r.awaitProgress(count) }
	hosts := r.lan.Hosts
	require.NoError(r.t, r.lan.SetLoss(0.05))
	progress()

	require.NoError(r.t, r.replicas[2].cmd.Process.Signal(syscall.SIGSTOP))
	progress()
	require.NoError(r.t, r.replicas[2].cmd.Process.Signal(syscall.SIGCONT))
	progress()
	r.awaitView(0, "a b c") // on a slow host the pause may have lasted until c was excluded

	r.kill(0)
	progress()
	r.start(0)
	r.awaitView(0, "a b c")
	progress()

	require.NoError(r.t, r.lan.Partition([]*lab.Host{hosts[1], hosts[4]}, slices.Concat(hosts[:1], hosts[2:4])))
	r.awaitView(0, "a c")
	progress()
	require.NoError(r.t, r.lan.Heal())
	r.awaitView(0, "a b c")
	progress()

	r.kill(2)
	progress()
	drops, err := r.lan.Drops()
	require.NoError(r.t, err)
	require.Positive(r.t, drops.Lost)
}
