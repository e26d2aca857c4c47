//go:build linux

package harness

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/urgc/urgc/bench/internal/worker"
	"github.com/urgc/urgc/internal/test/lab"
)

// patience is how long anything may make no progress before the run fails. It
// is above Corosync's default pause of 17 s for nine members.
const patience = 45 * time.Second

// process is a worker. It leads a process group, so that a signal reaches its
// daemon too.
type process struct {
	index    int
	cmd      *exec.Cmd
	commands io.Writer
	pipe     *os.File
	answers  *json.Decoder
	stderr   tail
	killed   bool
}

func startProcess(ctx context.Context, host *lab.Host, argv []string, ownMounts bool) (*process, error) {
	p := &process{index: host.Index, cmd: exec.CommandContext(ctx, argv[0], argv[1:]...)}
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if ownMounts {
		p.cmd.SysProcAttr.Unshareflags = syscall.CLONE_NEWNS | syscall.CLONE_NEWUTS
	}
	answers, stdout, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer stdout.Close()
	p.cmd.Stdout, p.cmd.Stderr = stdout, &p.stderr
	if p.commands, err = p.cmd.StdinPipe(); err == nil {
		err = host.Start(p.cmd)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("start %s: %w", argv[0], err), answers.Close())
	}
	p.pipe, p.answers = answers, json.NewDecoder(answers)
	return p, nil
}

func (p *process) tell(c worker.Command) error {
	if err := json.NewEncoder(p.commands).Encode(c); err != nil {
		return fmt.Errorf("member %d is gone: %w", p.index, err)
	}
	return nil
}

func (p *process) hear() (s worker.Status, err error) {
	if err = p.pipe.SetReadDeadline(time.Now().Add(patience)); err == nil {
		err = p.answers.Decode(&s)
	}
	if err != nil {
		return s, fmt.Errorf("member %d did not answer: %w", p.index, err)
	}
	if s.Error != "" {
		return s, fmt.Errorf("member %d: %s", p.index, s.Error)
	}
	return s, nil
}

func (p *process) signal(sig syscall.Signal) error { return syscall.Kill(-p.cmd.Process.Pid, sig) }

// kill is kill -9. Afterwards stderr may be read.
func (p *process) kill() {
	if p.killed {
		return
	}
	p.killed = true
	_ = p.signal(syscall.SIGKILL) // It fails only if they are all dead already.
	_ = p.cmd.Wait()              // It can only say how the worker was ended.
	p.pipe.Close()
}

// tail keeps the end of what is written to it.
type tail struct{ data []byte }

func (t *tail) Write(data []byte) (int, error) {
	const keep = 4096
	t.data = append(t.data, data...)
	t.data = t.data[max(0, len(t.data)-keep):]
	return len(data), nil
}

func (t *tail) String() string { return strings.TrimSpace(string(t.data)) }
