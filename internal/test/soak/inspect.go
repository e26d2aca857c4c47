//go:build linux

package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/urgc/urgc/internal/test/soak/guest"
)

const (
	// killed is the status of a process that a signal ended, or that never ran.
	killed    = -1
	probeWait = 10 * time.Second
)

// outcome is how a command or a process has ended.
type outcome struct {
	what, stdout, stderr string
	status               int
}

func (o outcome) expect(pattern string, statuses ...int) error {
	if slices.Contains(statuses, o.status) && regexp.MustCompile(pattern).MatchString(o.stderr) {
		return nil
	}
	return fmt.Errorf("%s should end with a status in %v and say %q, but ended with %d after: %s",
		o.what, statuses, pattern, o.status, o.stderr[max(0, len(o.stderr)-1000):])
}

// command runs urgcnode on a host, for no longer than our patience.
func (w *world) command(host int, args ...string) outcome {
	ctx, cancel := context.WithTimeout(w.ctx, w.patience)
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(ctx, w.binary, args...)
	cmd.Env, cmd.Stdout, cmd.Stderr = []string{"GORACE=halt_on_error=1"}, &stdout, &stderr
	if err := w.lan.Hosts[host].Run(cmd); cmd.ProcessState == nil {
		_, _ = fmt.Fprint(&stderr, err)
	}
	return outcome{fmt.Sprintf("%v on %s", args, names[host]), stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// outcome is that of a process that has exited.
func (w *world) outcome(p *process) outcome {
	log, err := os.ReadFile(w.logFile(p))
	if err != nil {
		log = []byte(err.Error())
	}
	return outcome{what: p.id, stderr: string(log), status: p.cmd.ProcessState.ExitCode()}
}

func (w *world) awaitExit(p *process, pattern string, statuses ...int) error {
	if err := w.await(p.running); err != nil {
		return err
	}
	return w.outcome(p).expect(pattern, statuses...)
}

// get decodes a member's answer, unless into is nil, and reports whether it was a good one.
func (w *world) get(host int, path string, into any) bool {
	ctx, cancel := context.WithTimeout(w.ctx, probeWait)
	defer cancel()
	body := w.ask(ctx, host, http.MethodGet, path, "", "", "")
	if body == nil {
		return false
	}
	defer body.Close()
	return into == nil || json.NewDecoder(body).Decode(into) == nil
}

// linked speaks until the top of the tree has given up on its child.
func (w *world) linked() string {
	var status struct {
		Tree struct{ Children []struct{ State string } }
	}
	if w.get(0, "/v1/status", &status) && len(status.Tree.Children) > 0 && status.Tree.Children[0].State == "given_up" {
		return ""
	}
	return fmt.Sprintf("the top has not given up on its child: %+v", status.Tree)
}

func (w *world) unready(host int) string {
	if w.get(host, "/readyz", nil) {
		return ""
	}
	return w.processes[host].id + " is not ready"
}

// health gives what a member says that it holds, and its problems if it has any.
func (w *world) health(host int) (holding, string) {
	var status struct {
		Health   string
		Problems []any
		Disk     struct {
			Bytes  int64
			Oldest uint64 `json:"oldest_order"`
		}
	}
	h := holding{who: w.processes[host].id}
	if !w.get(host, "/v1/status", &status) {
		return h, h.who + " gives no status"
	}
	if h.first, h.bytes = status.Disk.Oldest, status.Disk.Bytes; status.Health != "healthy" {
		return h, fmt.Sprintf("%s is %s: %v", h.who, status.Health, status.Problems)
	}
	return h, w.unready(host)
}

// awaitHealth is what a careful operator does before the next act. Members that say
// that they are healthy must hold the retained log.
func (w *world) awaitHealth(hosts ...int) error {
	return w.await(func() string {
		var all []holding
		for _, host := range hosts {
			h, problem := w.health(host)
			if problem != "" {
				return problem
			}
			all = append(all, h)
		}
		w.ledger.retained(all, w.retain())
		return w.guests.unhealthy(hosts)
	})
}

// collectEvidence saves what tells why a run is stuck: each member's status, and the guests' goroutines in their logs.
func (w *world) collectEvidence() {
	for host, p := range w.processes {
		var status json.RawMessage
		if p != nil && p.isMember() && w.get(host, "/v1/status", &status) {
			_ = os.WriteFile(filepath.Join(w.dir, p.id+".status.json"), status, 0o600) // the run has failed anyway
		}
	}
	for _, p := range w.guests.at(everyone...) {
		if p.isMember() {
			w.guests.tell(p.host, guest.Describe, "")
		}
	}
	for _, p := range w.guests.at(everyone...) {
		p.doomed.Store(true)
		_ = errors.Join(signalAll(syscall.SIGQUIT, p), signalAll(syscall.SIGCONT, p), w.await(p.running)) // likewise
	}
}

// checkDisk has every byte of a stopped member's directory checked, and holds its events against the ledger.
func (w *world) checkDisk(host int) (holding, error) {
	p, listed := w.processes[host], w.command(host, "log", "--json", w.dataDir(host))
	if err := listed.expect(checked.String(), 0); err != nil {
		return holding{}, err
	}
	h := w.ledger.stored("the directory of "+p.id, listed.stdout, w.ledger.last(p), math.MaxUint64)
	// Checkpoints count against retention too, and the summary has only the segments' bytes.
	files, err := os.ReadDir(w.dataDir(host))
	if err != nil {
		return h, err
	}
	for _, file := range files {
		info, err := file.Info()
		if err != nil {
			return h, err
		}
		h.bytes += info.Size()
	}
	return h, w.ledger.err()
}

var checked = regexp.MustCompile(`checked +\d+ bytes`)

func (w *world) checkDisks() error {
	var all []holding
	for host := range members {
		h, err := w.checkDisk(host)
		if err != nil {
			return err
		}
		all = append(all, h)
	}
	w.ledger.retained(all, w.retain())
	return w.ledger.err()
}
