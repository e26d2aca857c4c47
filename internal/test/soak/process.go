//go:build linux

package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/soak/guest"
)

var founders = strings.Join(names[:members], ",")

// process is one incarnation of a name.
type process struct {
	id      string // the name, a dot, and a number that no other has
	host    int
	cmd     *exec.Cmd
	durable bool
	fed     chan struct{} // closed once its input has ended
	written atomic.Uint64 // lines of input begun
	extra   atomic.Uint64 // lines to write at once
	quiet   atomic.Bool   // its input should end
	doomed  atomic.Bool   // its exit is no surprise
	exited  atomic.Bool   // and all its output has been read
}

func (p *process) running() string {
	if p.exited.Load() {
		return ""
	}
	return p.id + " is still running"
}

func (p *process) isMember() bool { return p.host < members || p.host == spare }

// arguments are those of the name that belongs to a host.
func (w *world) arguments(host int) []string {
	// Clients are to outlast every fault, so that a failure of theirs is a finding.
	const client = " --timeout 0 --session-timeout 10m"
	var args string
	switch {
	case host < members, host == spare:
		// A small history is full early in the run, so later growth is a leak.
		args = fmt.Sprintf("run --name %s --rejoin --history 2MiB --exclude-after %v --http %s",
			names[host], w.excludeAfter, httpAddress)
		if host != spare {
			args += " --peers " + founders
		}
	case host == watcher:
		args = "watch /soak/* --from 1" + client
	default:
		args = fmt.Sprintf("send --name %s --subject /soak/%[1]s", names[host]) + client
	}
	return append(strings.Fields(args), "--json", "--iface", lab.Interface, "--key-file", w.keyFile)
}

func (w *world) start(host int) error { return w.startAs(host, host, false) }

// startAs runs on one host the name that belongs to another. If it is doomed, it may end by itself.
func (w *world) startAs(host, owner int, doomed bool) error {
	w.started++
	binary := w.binary
	if w.released[owner] {
		binary = w.releasedBinary()
	}
	p := &process{id: fmt.Sprint(names[owner], ".", w.started), host: host, cmd: exec.CommandContext(w.ctx, binary, w.arguments(owner)...)}
	p.doomed.Store(doomed)
	if p.fed, p.durable = make(chan struct{}), w.durable && p.isMember(); p.durable {
		p.cmd.Args = append(p.cmd.Args, w.diskArguments(host)...)
	}
	if w.all && p.isMember() && !w.released[owner] {
		p.cmd.Args = append(p.cmd.Args, "--tree-key-file", w.treeKeyFile(), "--tree-listen", fmt.Sprint(":", guest.TreePort))
	}
	stdin, err := p.cmd.StdinPipe()
	if err == nil {
		err = w.launch(p, func(stdout io.Reader) { eachLine(stdout, func(text []byte) { w.ledger.printed(p, text) }) })
	}
	if err != nil {
		return err
	}
	if w.processes[host] = p; host != watcher {
		w.workers.Go(func() { w.feed(p, stdin) })
	}
	return w.guests.start(host, owner, doomed)
}

// launch starts a process, keeps its log, samples its memory, and fails the run if it ends by itself.
func (w *world) launch(p *process, read func(stdout io.Reader)) error {
	log, err := os.Create(w.logFile(p))
	if err != nil {
		return err
	}
	p.cmd.Env = []string{"GORACE=halt_on_error=1"} // and none of the caller's URGC_ settings
	if w.all && p.host != 0 && p.host != elders {
		// Idle threads of so many processes would spin a core away. Two hosts keep theirs, for the races.
		p.cmd.Env = append(p.cmd.Env, "GOMAXPROCS=1")
	}
	stdout, errOut := p.cmd.StdoutPipe()
	stderr, errLog := p.cmd.StderrPipe()
	if err = errors.Join(errOut, errLog); err == nil {
		err = w.lan.Hosts[p.host].Start(p.cmd)
	}
	if err != nil {
		return errors.Join(err, log.Close())
	}
	logged := make(chan struct{})
	w.workers.Go(func() {
		defer close(logged)
		defer log.Close()
		eachLine(io.TeeReader(stderr, log), func(text []byte) { w.ledger.logged(p, text) })
	})
	w.workers.Go(func() {
		read(stdout)
		<-logged
		if _ = p.cmd.Wait(); !p.doomed.Load() {
			w.fail(fmt.Errorf("%s ended by itself with %v; see %s", p.id, p.cmd.ProcessState, log.Name()))
		}
		p.exited.Store(true)
	})
	w.workers.Go(func() {
		for !p.exited.Load() && w.sleep(time.Second) == nil {
			w.memory.sample(p)
		}
	})
	return nil
}

// on gives all that runs on a host.
func (w *world) on(host int) []*process { return append(w.guests.at(host), w.processes[host]) }

func signalAll(sig syscall.Signal, all ...*process) (err error) {
	for _, p := range all {
		err = errors.Join(err, p.cmd.Process.Signal(sig))
	}
	return err
}

// kill ends processes at one moment, and waits until their output is read.
func (w *world) kill(all ...*process) error {
	for _, p := range all {
		p.doomed.Store(true)
	}
	err := signalAll(syscall.SIGKILL, all...)
	for _, p := range all {
		err = errors.Join(err, w.await(p.running))
	}
	return err
}

func (w *world) logFile(p *process) string { return filepath.Join(w.dir, p.id+".log") }

// eachLine leaves out a last line that a kill has cut short.
func eachLine(r io.Reader, take func([]byte)) {
	for lines := bufio.NewReader(r); ; {
		text, err := lines.ReadBytes('\n')
		if err != nil {
			return
		}
		take(text)
	}
}

// feed writes in bursts, which cost fewer wake-ups than an even pace.
func (w *world) feed(p *process, stdin io.WriteCloser) {
	const bursts = 10 // a second
	defer close(p.fed)
	defer stdin.Close()
	for owed := 0; !p.quiet.Load() && w.sleep(time.Second/bursts) == nil; {
		var burst []byte
		for owed += w.rate + bursts*int(p.extra.Swap(0)); owed >= bursts; owed -= bursts {
			burst = append(append(burst, line(p.id, lineNumber(p.written.Inc()))...), '\n')
		}
		if _, err := stdin.Write(burst); err != nil {
			return
		}
	}
}
