//go:build linux

package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/urgc/urgc/internal/test/soak/guest"
	"github.com/urgc/urgc/internal/test/soak/judge"
	"github.com/urgc/urgc/uic"
)

// guestArgument, as the first, makes this program a guest.
const guestArgument = "guest"

// guests run the services of -all, one process beside each member and each sender. What
// strikes a host strikes both. Until they are invited, every method does nothing.
type guests struct {
	w         *world
	judge     *judge.Judge
	processes [spare + 1]*process // the latest on each host
	invited   bool
	working   bool // they have not been told to be quiet
}

func (g *guests) dir(host int) string { return g.w.dataDir(host) + "-guest" }

func (g *guests) settings(host, owner int) guest.Settings {
	s := guest.Settings{Name: names[owner], KeyFile: g.w.keyFile, TreeKeyFile: g.w.treeKeyFile(), ExcludeAfter: g.w.excludeAfter}
	if owner < members {
		s.Peers = names[:members]
	}
	if owner < members || owner == spare {
		s.Dir = g.dir(host)
	}
	for _, founder := range g.w.lan.Hosts[:members] {
		s.Hosts = append(s.Hosts, founder.IPv4)
	}
	return s
}

// invite starts the guests, once the group has every feature.
func (g *guests) invite() (err error) {
	g.invited, g.working = true, true
	for host := range spare {
		err = errors.Join(err, g.start(host, host, false))
	}
	return err
}

func (g *guests) start(host, owner int, doomed bool) error {
	if !g.invited || host == watcher {
		return nil
	}
	s := g.settings(host, owner)
	g.w.started++
	s.ID = judge.Guest(fmt.Sprint(s.Name, ".guest", g.w.started))
	argument, errSettings := json.Marshal(s)
	self, errSelf := os.Executable()
	if err := errors.Join(errSettings, errSelf); err != nil {
		return err
	}
	p := &process{id: string(s.ID), host: host, cmd: exec.CommandContext(g.w.ctx, self, guestArgument, string(argument))}
	p.doomed.Store(doomed)
	g.processes[host] = p
	reports, err := os.Create(filepath.Join(g.w.dir, p.id+".jsonl"))
	if err != nil {
		return err
	}
	return g.w.launch(p, func(stdout io.Reader) {
		defer reports.Close()
		eachLine(io.TeeReader(stdout, reports), func(text []byte) {
			if err := g.take(p, text); err != nil {
				g.w.fail(err)
			}
		})
		g.judge.Ended(s.ID)
	})
}

func (g *guests) take(p *process, text []byte) error {
	var r judge.Report
	switch err := json.Unmarshal(text, &r); {
	case err != nil:
		return fmt.Errorf("%s printed %.100q", p.id, text)
	case r.Stopped != "" && !p.doomed.Load():
		return fmt.Errorf("%s: %s", p.id, r.Stopped)
	case r.Job != nil:
		g.w.ledger.told(claim{origin{r.Job.Caller, lineNumber(r.Job.Number)}, r.Job.Order, p.id})
	}
	return g.judge.Take(judge.Guest(p.id), r)
}

// at gives the guests that are running on some hosts.
func (g *guests) at(hosts ...int) (running []*process) {
	for _, host := range hosts {
		if p := g.processes[host]; p != nil && !p.exited.Load() {
			running = append(running, p)
		}
	}
	return running
}

// awaitProgress waits until each guest on some hosts has done each kind of its work anew. No job
// from before may remain, and all that the guests have reported must then pass.
func (g *guests) awaitProgress(hosts ...int) error {
	if !g.working {
		return nil
	}
	since := guest.Now()
	err := g.w.await(func() string {
		for _, p := range g.at(hosts...) {
			work := guest.ClientWork
			if p.isMember() {
				work = guest.MemberWork
			}
			if idle := g.judge.Idle(judge.Guest(p.id), work, since); idle != "" {
				return idle
			}
		}
		return g.judge.Undone(since)
	})
	return errors.Join(err, g.judge.Check())
}

// tell gives what is wrong, if anything is.
func (g *guests) tell(host int, what guest.Request, of string) string {
	ctx, cancel := context.WithTimeout(g.w.ctx, g.w.patience/4)
	defer cancel()
	body := g.w.askAt(ctx, host, http.MethodPost, guest.Address+string(what)+"?of="+url.QueryEscape(of), "", "", "")
	if body == nil {
		return fmt.Sprintf("%s does not answer %s", g.processes[host].id, what)
	}
	defer body.Close()
	if text, err := io.ReadAll(body); err != nil || len(text) > 0 {
		return fmt.Sprintf("%s answers %s with: %s (%v)", g.processes[host].id, what, text, err)
	}
	return ""
}

// unhealthy names a problem of the groups that should have just these hosts.
func (g *guests) unhealthy(hosts []int) string {
	for _, p := range g.at(hosts...) {
		if problem := g.tell(p.host, guest.Health, fmt.Sprint(len(hosts))); problem != "" {
			return problem
		}
	}
	return ""
}

// awaitEnd requires that each of a guest's replicas stops for one reason.
func (g *guests) awaitEnd(host int, reason string) (err error) {
	for _, group := range guest.Groups {
		if g.invited && err == nil {
			err = g.w.awaitExit(g.processes[host], fmt.Sprintf("the replica of %s has stopped: .*(%s)", group, reason), 1)
		}
	}
	return err
}

// beginRemoval asks once, whatever has happened to the groups. It gives what waits for the answer.
func (g *guests) beginRemoval(host int) (wait func() error) {
	var asking sync.WaitGroup
	for _, p := range g.at(host) {
		p.doomed.Store(true)
		asking.Go(func() { g.tell(0, guest.Remove, names[host]) })
	}
	return func() error { asking.Wait(); return nil }
}

// retire repeats a removal until the guest has ended.
func (g *guests) retire(host int) error {
	for _, p := range g.at(host) {
		p.doomed.Store(true)
		err := g.w.await(func() string {
			if p.exited.Load() {
				return ""
			}
			return fmt.Sprintf("%s is still running after its removal. %s", p.id, g.tell(0, guest.Remove, names[host]))
		})
		if err != nil {
			return err
		}
	}
	return g.awaitEnd(host, regexp.QuoteMeta(uic.ErrRemoved.Error()))
}

// damage flips a bit in an old segment of one group of a stopped guest. It gives what names the file until that is mended or dropped.
func (g *guests) damage(host int, random *rand.Rand) (pending func() string, err error) {
	if !g.invited {
		return func() string { return "" }, nil
	}
	var (
		path    string
		damaged []byte
	)
	// A group whose checkpoints have grown large may retain only one segment.
	for _, i := range random.Perm(len(guest.Groups)) {
		if path, damaged, _, err = flip(g.settings(host, host).Config(guest.Groups[i]).DataDir, random); err == nil {
			break
		}
	}
	return func() string {
		if data, _ := os.ReadFile(path); bytes.Equal(data, damaged) {
			return path + " is not mended"
		}
		return ""
	}, err
}

// freeze pauses the sites under the top until that gives up on them. Their entities must then be told of gaps.
func (g *guests) freeze(out io.Writer) error {
	const givenUpAfter = 65 * time.Second
	_, _ = fmt.Fprintf(out, "%s freeze the lower sites for %v: ", time.Now().Format(time.TimeOnly), givenUpAfter)
	frozen, since := g.at(everyone[:members]...), guest.Now()
	steps := []func() error{
		func() error { return signalAll(syscall.SIGSTOP, frozen...) },
		func() error { return g.w.sleep(givenUpAfter) },
		// A busy machine may have slowed the top's clock.
		func() error { return g.w.await(g.w.linked) },
		func() error { return signalAll(syscall.SIGCONT, frozen...) }, g.w.awaitProgress,
	}
	if err := inTurn(steps...); err != nil {
		return err
	}
	// One whose own session has ended meanwhile is replaced, and gets no gap.
	if !slices.ContainsFunc(g.at(everyone...), func(p *process) bool {
		return g.judge.Idle(judge.Guest(p.id), []judge.Workload{judge.Gaps}, since) == ""
	}) {
		return errors.New("no entity was told of a gap")
	}
	g.w.acts["freeze"]++
	_, _ = fmt.Fprintln(out, "whole again, after gaps")
	return nil
}

// checkDisks has every byte of a stopped guest's directories checked.
func (g *guests) checkDisks(host int) (err error) {
	for _, group := range guest.Groups {
		if g.invited && err == nil {
			err = g.w.command(host, "log", "--check", g.settings(host, host).Config(group).DataDir).expect("no damage", 0)
		}
	}
	return err
}

func (g *guests) backups() string { return filepath.Join(g.w.data, "guests-backups") }

// backUp takes a backup of each group, which must be fit to restore.
func (g *guests) backUp(host int) error {
	if !g.invited {
		return nil
	}
	if err := os.MkdirAll(g.backups(), 0o700); err != nil {
		return err
	}
	if problem := g.tell(host, guest.BackUp, g.backups()); problem != "" {
		return errors.New(problem)
	}
	trial := g.settings(host, host)
	trial.Dir = filepath.Join(g.backups(), "trial")
	return errors.Join(g.restoreInto(trial), os.RemoveAll(trial.Dir))
}

func (g *guests) restoreInto(s guest.Settings) error {
	for _, group := range guest.Groups {
		backup, err := os.ReadFile(filepath.Join(g.backups(), string(group)))
		if err == nil {
			_, err = uic.Restore(s.Config(group), bytes.NewReader(backup))
		}
		if err != nil {
			return fmt.Errorf("restoring the group %s: %w", group, err)
		}
	}
	return nil
}

// restore readies a host to found the groups anew.
func (g *guests) restore(host int) error {
	if !g.invited {
		return nil
	}
	g.judge.Restored()
	g.working = true
	return g.restoreInto(g.settings(host, host))
}

// quieten ends the load, so that a backup has all that was ever answered and the checks can go on
// across a restore. The clients are killed, and so leave sessions, jobs and the lock in it.
func (g *guests) quieten() error {
	if !g.working {
		return nil
	}
	g.working = false
	if err := g.w.kill(g.at(everyone[members:]...)...); err != nil {
		return err
	}
	// The second pass covers what was answered during the first.
	for _, p := range slices.Repeat(g.at(everyone[:members]...), 2) {
		if err := g.w.await(func() string { return g.tell(p.host, guest.Quiet, "") }); err != nil {
			return err
		}
	}
	return nil
}

// finish stops the guests gracefully.
func (g *guests) finish() error {
	if err := g.quieten(); err != nil {
		return err
	}
	for _, p := range g.at(everyone...) {
		p.doomed.Store(true)
		if err := errors.Join(p.cmd.Process.Signal(syscall.SIGTERM), g.w.awaitExit(p, "", 0), g.checkDisks(p.host)); err != nil {
			return err
		}
	}
	return g.judge.Check()
}
