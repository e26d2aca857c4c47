package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/bench/internal/harness"
	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/internal/test/lab"
)

const runHelp = `Runs groups of real processes, each member in a network namespace, and checks
after every run that all members delivered the same order. urgc runs encrypted
and on default settings, its peers unencrypted but for etcd-tls. Needs root, or
scripts/in-userns.

Scenarios:
  shaped      throughput of 1 KiB messages on links of --link-mbit, with --queue-ms
              of queue at each host and 5 ms at the switch
  shaped-load latency there at 80% of the links' limit (open loop, urgc only)
  throughput  all members send as fast as they can; the slowest member's rate
  idle        CPU with no traffic, then latency from each member in turn
  load        latency at fixed shares of the best peer's top rate (open loop)
  buffers     throughput with socket buffers capped at 212,992 bytes (urgc only)
  loss        throughput under random loss, with offloads off
  crash       the longest pause after kill -9 of the leader, or each member in turn
  after-crash throughput from such a kill on, the pause included
  down        throughput once the survivors deliver again
  slow        throughput while one member is stopped nine tenths of the time
  memory      saturation for ten times --duration, with memory over time
  endurance   the same beside a CPU hog for each core; fails if the view changes
  clients     requests from 1 and from 1,000 clients outside the group (urgc, jetstream)
  jobs        jobs that clients publish, and workers acknowledge (urgc, jetstream)
  durable-jobs  the same with a synced log on every member
  reads       clients read a durable service, behind the barrier and then through the log
  durable     throughput with a synced log on every member, under $TMPDIR
  durable-idle  latency from each member in turn with such a log
  channel     a channel within one site of a tree, against that group's own rate (urgc only)
  channel-link  a channel across a link of 200 Mbit/s and 20 ms each way: latency, then rate
  channel-crash the longest pause there after kill -9 of the link's holder, at each end in turn

Presets:
  urgc        urgc alone: throughput, idle and crash, for 3 and 5 members
  headline    the published comparison, for 3 and 5 members, in under 12 minutes
  matrix      every system and scenario but endurance, for 3 to 25 members

The exit status is 1 if a run of urgc failed or any system's members disagreed.`

func newRunCommand() *cobra.Command {
	var f runFlags
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Measure groups of real processes in network namespaces",
		Long:  runHelp,
		Example: `  bench run
  bench run --preset matrix
  bench run --systems urgc,etcd --scenarios throughput --members 3 --sizes 64
  bench run --systems urgc,etcd --scenarios shaped --link-mbit 200 --queue-ms 20 --senders all
  bench run --scenarios endurance --members 3 --endurance 10m`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			plan, err := f.plan(cmd.Flags())
			if err != nil {
				return err
			}
			if len(plan.Trials()) == 0 {
				return errors.New("none of these systems takes part in these scenarios at these sizes of group: see --help")
			}
			if f.dryRun {
				for _, trial := range plan.Trials() {
					fmt.Fprintf(cmd.OutOrStdout(), "%v, for %v\n", trial.Cell, trial.Length)
				}
				return nil
			}
			return f.run(cmd, plan)
		},
	}
	f.declare(cmd.Flags())
	return cmd
}

func (f *runFlags) run(cmd *cobra.Command, plan harness.Plan) error {
	trials := plan.Trials()
	plan.Systems = slices.DeleteFunc(plan.Systems, func(s harness.System) bool {
		return !slices.ContainsFunc(trials, func(t harness.Trial) bool { return t.System == s.Name })
	})
	if err := checkMachine(plan); err != nil {
		return err
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	s := session{
		report: report.New(os.Args[1:]), progress: cmd.ErrOrStderr(), started: time.Now(), limit: f.timeLimit,
		programs: harness.Programs{Worker: []string{self, "worker"}, Hog: []string{self, "hog"}, Peers: []string{f.peers}},
	}
	if f.peers == "" && slices.ContainsFunc(plan.Systems, func(s harness.System) bool { return report.IsPeer(s.Name) }) {
		dir, err := os.MkdirTemp("", "urgc-bench-")
		if err != nil {
			return err
		}
		defer os.RemoveAll(dir)
		s.programs.Peers[0] = filepath.Join(dir, "peers")
		fmt.Fprintln(s.progress, "building the peers")
		if err := buildPeers(cmd.Context(), s.programs.Peers[0]); err != nil {
			return err
		}
	}
	if f.out == "" {
		f.out = filepath.Join("bin", "results", s.report.Started.Format("2006-01-02-150405"))
	}
	// A directory that cannot take the results must not cost a whole benchmark.
	if err := errors.Join(os.MkdirAll(f.out, 0o755), s.report.Write(f.out)); err != nil {
		return fmt.Errorf("--out: %w", err)
	}

	s.runAll(cmd.Context(), trials)
	s.runAll(cmd.Context(), plan.OpenLoopTrials(s.report))

	err = s.report.Write(f.out)
	fmt.Fprint(cmd.OutOrStdout(), s.report.Markdown())
	switch {
	case err != nil:
		return err
	case cmd.Context().Err() != nil:
		return fmt.Errorf("interrupted: the runs that finished are in %s", f.out)
	case s.failures > 0:
		return fmt.Errorf("%d runs failed: the members' logs are in %s", s.failures, filepath.Join(f.out, "results.json"))
	}
	fmt.Fprintln(s.progress, "results and plots are in", f.out)
	return nil
}

func checkMachine(plan harness.Plan) error {
	lan, err := lab.New(1)
	if err != nil {
		return err
	}
	lan.Close()
	for _, system := range plan.Systems {
		if system.Daemon != "" && !installed(system.Daemon) {
			return fmt.Errorf("%s needs the package %s: install it, or choose others with --systems", system.Name, system.Daemon)
		}
	}
	return nil
}

func installed(daemon string) bool {
	_, errPath := exec.LookPath(daemon)
	_, errSbin := exec.LookPath("/usr/sbin/" + daemon)
	return errPath == nil || errSbin == nil
}

func buildPeers(ctx context.Context, to string) error {
	root, err := exec.CommandContext(ctx, "go", "list", "-m", "-f", "{{.Dir}}", "github.com/urgc/urgc").Output()
	if err != nil {
		return fmt.Errorf("find bench/peers (%w): run inside the repository with go on PATH, or give --peers-program", err)
	}
	build := exec.CommandContext(ctx, "go", "build", "-buildvcs=false", "-o", to, ".")
	build.Dir = filepath.Join(strings.TrimSpace(string(root)), "bench", "peers")
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("build %s: %w\n%s", build.Dir, err, out)
	}
	return nil
}

// session is one invocation's runs so far.
type session struct {
	programs harness.Programs
	report   *report.Report
	progress io.Writer
	started  time.Time
	limit    time.Duration // 0 for none
	// failures leaves out a peer that merely broke down, which is a result.
	failures int
}

func (s *session) runAll(ctx context.Context, trials []harness.Trial) {
	for i, trial := range trials {
		if ctx.Err() != nil {
			return
		}
		if s.limit > 0 && time.Since(s.started) > s.limit {
			s.report.LeftOut += len(trials) - i
			return
		}
		fmt.Fprintf(s.progress, "%6v %d/%d %v: ", time.Since(s.started).Round(time.Second), i+1, len(trials), trial.Cell)
		run, err := trial.Run(ctx, s.programs)
		if ctx.Err() != nil {
			fmt.Fprintln(s.progress, "interrupted")
			return
		}
		fmt.Fprintln(s.progress, run.Headline(trial.Scenario))
		s.report.Add(trial.Cell, trial.Length, run)
		if err != nil && (!report.IsPeer(trial.System) || errors.Is(err, harness.ErrDisagreement)) {
			s.failures++
		}
	}
}
