//go:build linux

package harness

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/bench/internal/worker"
	"github.com/urgc/urgc/internal/test/lab"
)

// group is the members of one run.
type group struct {
	Trial
	programs Programs
	lan      *lab.LAN
	key      [32]byte
	all      []*process
	// living is all without the one that was killed.
	living []*process
	// bystanders are the members of a parent site that has no part in the channel.
	bystanders []*process
	// epoch is the view or term in which the group formed.
	epoch   uint64
	run     report.Run
	dataDir string // of the durable scenarios
}

// form starts the members and waits until they are one group.
func (g *group) form(ctx context.Context) (err error) {
	if inTree(g.Scenario) {
		return g.formSites(ctx)
	}
	if g.lan, err = lab.New(g.Members + min(g.Clients, 1)); err != nil {
		return err
	}
	if err := g.lan.SetOffloads(g.Offloads); err != nil {
		return err
	}
	if err := g.shape(); err != nil {
		return err
	}
	setup := worker.Setup{
		System: g.system.worker, Timeout: g.system.timeoutFor(g.Scenario), Interface: lab.Interface,
		Size: g.Size, Window: g.system.windowFor(g.Cell), Clients: g.Clients, Service: g.Scenario == report.Reads,
	}
	if g.Scenario == report.Buffers {
		setup.SocketBuffer = report.SmallBuffer
	}
	rand.Read(setup.Key[:])
	if err := g.makeDataDir(&setup); err != nil {
		return err
	}
	g.key = setup.Key
	argv := g.programs.Worker
	if report.IsPeer(g.System) {
		argv = g.programs.Peers
	}
	for _, host := range g.lan.Hosts[:g.Members] {
		p, err := startProcess(ctx, host, argv, g.system.ownMounts)
		if err != nil {
			return err
		}
		g.all, setup.Addrs = append(g.all, p), append(setup.Addrs, host.IPv4)
	}
	g.living = slices.Clone(g.all)
	together := len(g.all)
	if g.system.oneByOne {
		together = 1
	}
	for batch := range slices.Chunk(g.all, together) {
		if _, err := askEach(batch, func(p *process) worker.Command {
			setup.Index = p.index
			return worker.Command{Op: worker.OpOpen, Setup: setup}
		}); err != nil {
			return err
		}
	}
	return g.await(ctx, "the group to form", func(all []worker.Status) bool {
		g.epoch = all[0].State.Epoch
		return every(all, func(s worker.Status) bool { return s.State.Ready })
	})
}

func (g *group) close() {
	for _, p := range slices.Concat(g.all, g.bystanders) {
		p.kill()
	}
	if g.dataDir != "" {
		os.RemoveAll(g.dataDir)
	}
	if g.lan != nil {
		g.lan.Close()
	}
}

// askEach sends all the commands before it reads an answer, so that they take
// effect together.
func askEach(members []*process, command func(*process) worker.Command) ([]worker.Status, error) {
	for _, p := range members {
		if err := p.tell(command(p)); err != nil {
			return nil, err
		}
	}
	statuses := make([]worker.Status, len(members))
	for i, p := range members {
		var err error
		if statuses[i], err = p.hear(); err != nil {
			return nil, err
		}
	}
	return statuses, nil
}

func ask(members []*process, c worker.Command) ([]worker.Status, error) {
	return askEach(members, func(*process) worker.Command { return c })
}

func every(all []worker.Status, holds func(worker.Status) bool) bool {
	return !slices.ContainsFunc(all, func(s worker.Status) bool { return !holds(s) })
}

// await polls the living members until done.
func (g *group) await(ctx context.Context, what string, done func([]worker.Status) bool) error {
	for start := time.Now(); ; {
		all, err := ask(g.living, worker.Command{Op: worker.OpPoll})
		if err != nil || done(all) {
			return err
		}
		if time.Since(start) > patience {
			return fmt.Errorf("waited %v for %s: %s", patience, what, describe(all))
		}
		if err := sleep(ctx, 20*time.Millisecond); err != nil {
			return err
		}
	}
}

func describe(all []worker.Status) (text string) {
	for _, s := range all {
		text += fmt.Sprintf("[epoch %d, %d delivered, hash %08x, %d pending]", s.State.Epoch, s.Log.Messages, s.Log.Hash, s.Pending)
	}
	return text
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

// leader returns nil if the system has none.
func (g *group) leader() (*process, error) {
	all, err := ask(g.living, worker.Command{Op: worker.OpPoll})
	if i := slices.IndexFunc(all, func(s worker.Status) bool { return s.State.Leader }); i >= 0 {
		return g.living[i], nil
	}
	return nil, err
}

// senders picks those of the candidates that take messages.
func (g *group) senders(candidates []*process) ([]*process, error) {
	if !g.system.leaderOnly {
		return candidates, nil
	}
	leader, err := g.leader()
	if err == nil && leader == nil {
		err = errors.New("the group has lost its leader")
	}
	return []*process{leader}, err
}

// offer starts a load at each of the senders.
func (g *group) offer(senders []*process, mode worker.Mode, rate float64) error {
	_, err := ask(senders, worker.Command{
		Op: worker.OpLoad, Load: worker.Load{Mode: mode, Rate: rate, Limit: 2*g.Length + 4*patience},
	})
	return err
}

// drain stops the load, and waits until every member has delivered everything.
func (g *group) drain(ctx context.Context) (all []worker.Status, err error) {
	if _, err := ask(g.living, worker.Command{Op: worker.OpStop}); err != nil {
		return nil, err
	}
	var (
		count   uint64
		changed = time.Now()
	)
	err = g.await(ctx, "the members to drain", func(now []worker.Status) bool {
		if all = now; all[0].Log.Messages != count {
			count, changed = all[0].Log.Messages, time.Now()
		}
		// A peer may have dropped a proposal in a crash. urgc must deliver all that it took.
		writtenOff := report.IsPeer(g.System) && len(g.living) < len(g.all) && time.Since(changed) > time.Second
		return every(all, func(s worker.Status) bool { return s.Log.Messages == count && (s.Pending == 0 || writtenOff) })
	})
	return all, err
}

// verify is the check that ends every run: one order, no hole in any sender's
// messages, and no view or election but one for each kill. Only a peer may lose
// the messages that were on their way to a member that was killed.
func verify(system string, all []worker.Status, firstEpoch uint64, kills int) error {
	if !every(all, func(s worker.Status) bool { return s.Log == all[0].Log }) {
		return fmt.Errorf("%w: %s", ErrDisagreement, describe(all))
	}
	switch {
	case all[0].Log.Messages == 0:
		return errors.New("nothing was delivered")
	case !every(all, func(s worker.Status) bool { return s.State.Epoch <= firstEpoch+uint64(kills) }):
		return fmt.Errorf("the leader or the view changed without cause: %s", describe(all))
	case all[0].Log.Breaks > 0 && (kills == 0 || !report.IsPeer(system)):
		return fmt.Errorf("%d messages came out of their sender's order", all[0].Log.Breaks)
	}
	return nil
}
