package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/internal/client/subject"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic"
)

// killWait is how long a command has between SIGTERM and SIGKILL.
const killWait = 2 * time.Second

var errImpatient = errors.New("stopped the commands on a second signal: their jobs will be dealt again")

// worker runs a command for each job.
type worker struct {
	clientSettings
	options        uic.WorkOptions
	command        []string
	stdout, stderr io.Writer
	log            *slog.Logger
}

func workCommand() *cobra.Command {
	var (
		w       worker
		deal    string
		timeout = duration(5 * time.Minute)
	)
	cmd := &cobra.Command{
		Use:   "work PATTERN --queue NAME (--key-file FILE | --insecure) -- COMMAND [ARGUMENT...]",
		Short: "Run a command for each job of a queue",
		Long: `Join a work queue, and run the command for each message that is dealt to this worker,
with the data on standard input, and JOB_ORDER, JOB_SUBJECT, JOB_SENDER and JOB_TRY set.
Status 0 acknowledges the job. It is dealt again if the command fails or takes too long,
or if the worker dies, and is set aside after its last try.

The first worker makes the queue. From then on that keeps every message that fits
PATTERN, also while it has no worker, until 'urgcnode queues delete'. --deal, --tries,
--retry-delay and --max-jobs change the queue for all its workers.

SIGINT or SIGTERM lets the running commands finish, and a second one stops them.

Exit status: 0 after one signal, 1 failure, 2 bad usage or settings.`,
		Example: `  urgcnode work '/jobs/*' --queue thumbnails --key-file group.key -- ./resize.sh
  urgcnode work /mail --queue out --deal least-cost --cost 10 --key-file group.key -- sendmail -t`,
		Annotations: reloads,
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.ArgsLenAtDash() != 1 || len(args) < 2 {
				return errors.New(`give one pattern in quotes, then --, then the command, as in 'urgcnode work "/jobs/*" --queue q -- ./job.sh'`)
			}
			return subject.CheckPattern(args[0])
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			w.options.Pattern, w.options.Timeout, w.command = args[0], time.Duration(timeout), args[1:]
			if err := w.check(cmd, deal); err != nil {
				return err
			}
			w.stdout, w.stderr = cmd.OutOrStdout(), cmd.ErrOrStderr()
			w.log = queueLog(cmd)
			return w.run(cmd)
		},
	}
	f, o := cmd.Flags(), &w.options
	f.StringVar(&o.Queue, "queue", "", "the `NAME` of the queue")
	f.StringVar(&deal, "deal", "", "`HOW` the queue chooses a worker: round-robin (at first), least-cost or sorted")
	f.Uint32Var(&o.Cost, "cost", 0, "this worker's cost, a number `N`, for --deal least-cost")
	f.IntVar(&o.InFlight, "parallel", 1, "run up to `N` commands at once")
	f.Var(&timeout, "job-timeout", "stop a command that takes longer, and fail its job")
	f.IntVar(&o.Tries, "tries", 0, "the queue sets a job aside after `N` tries (at first 5)")
	f.Var((*duration)(&o.RetryDelay), "retry-delay", "how long the queue waits after a failure (at first 1s)")
	f.IntVar(&o.MaxJobs, "max-jobs", 0, "the queue is full with `N` jobs (at first 500000)")
	w.register(f)
	return cmd
}

func (w *worker) check(cmd *cobra.Command, deal string) error {
	deals := []uic.Deal{uic.DealRoundRobin, uic.DealLeastCost, uic.DealSorted}
	if i := slices.IndexFunc(deals, func(d uic.Deal) bool { return d.String() == deal }); i >= 0 {
		w.options.Deal = deals[i]
	} else if cmd.Flags().Changed("deal") {
		return usagef("--deal %q: give round-robin, least-cost or sorted", deal)
	}
	if !wire.ValidName(w.options.Queue) {
		return usagef("give the queue a valid name with --queue: 1 to %d bytes of printable text with no space or comma", wire.MaxName)
	}
	for _, name := range []string{"parallel", "job-timeout", "tries", "retry-delay", "max-jobs"} {
		if f := cmd.Flags().Lookup(name); f.Changed && (f.Value.String() == "0" || f.Value.String()[0] == '-') {
			return usagef("--%s must be more than zero", name)
		}
	}
	// A slip here would otherwise use up the tries of every job in the queue.
	if _, err := exec.LookPath(w.command[0]); err != nil {
		return usagef("cannot run the command: %w", err)
	}
	return nil
}

func (w *worker) run(cmd *cobra.Command) error {
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	defer signal.Stop(signals)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // or the commands would inherit that it is ignored
	ctx, abort := context.WithCancelCause(cmd.Context())
	defer abort(nil)
	quit, stop := context.WithCancel(ctx)
	defer stop()
	go func() {
		for _, step := range []func(){stop, func() { abort(errImpatient) }} {
			select {
			case <-signals:
				step()
			case <-ctx.Done():
			}
		}
	}()
	for {
		err := w.serve(ctx, quit, cmd)
		if !errors.Is(err, uic.ErrSessionExpired) || quit.Err() != nil {
			return err
		}
		w.log.Warn("joining again; the jobs that this worker held are dealt anew", "reason", err)
	}
}

// serve works through one session. The end of quit stops the jobs from coming, and that
// of ctx stops the commands too.
func (w *worker) serve(ctx, quit context.Context, cmd *cobra.Command) error {
	quit, stop := context.WithCancel(quit)
	defer stop()
	client, err := w.dial(quit, cmd)
	if err != nil {
		return unlessStopped(quit, err)
	}
	defer client.Close()
	joining, cancel := w.patience(quit)
	place, err := client.Work(joining, w.options)
	if cancel(); err != nil {
		return unlessStopped(quit, err)
	}
	w.log.Info("watching", "pattern", w.options.Pattern, "queue", w.options.Queue)

	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	var running sync.WaitGroup
	for job, err := range place.Jobs(quit) {
		if err == nil {
			running.Go(func() { w.do(ctx, job) })
		} else if quit.Err() == nil {
			abort(err) // others have the jobs by now
		}
	}
	if ctx.Err() == nil {
		w.log.Info("taking no more jobs, and waiting for any command that runs")
		_ = place.Leave(quit) // it goes on, and is waited for below
	}
	running.Wait()
	if ctx.Err() != nil {
		return errors.Join(context.Cause(ctx), place.Close())
	}
	leaving, cancel := context.WithTimeoutCause(ctx, leaveWait, errors.New("the group did not answer"))
	defer cancel()
	if err := place.Leave(leaving); err != nil {
		return fmt.Errorf("the last jobs may be dealt again, since their acknowledgements are not confirmed: %w", err)
	}
	return nil
}

func (w *worker) do(ctx context.Context, job uic.Job) {
	ctx, cancel := context.WithTimeoutCause(ctx, w.options.Timeout, fmt.Errorf("it took longer than --job-timeout %v", w.options.Timeout))
	defer cancel()
	c := exec.CommandContext(ctx, w.command[0], w.command[1:]...) //nolint:gosec // Running it is the point.
	c.Stdin, c.Stdout, c.Stderr, c.WaitDelay = bytes.NewReader(job.Data), w.stdout, w.stderr, killWait
	c.Env = append(os.Environ(),
		fmt.Sprint("JOB_ORDER=", job.Order), "JOB_SUBJECT="+job.Subject, "JOB_SENDER="+job.Sender, fmt.Sprint("JOB_TRY=", job.Try))
	err := runApart(ctx, c)
	switch {
	case ctx.Err() != nil:
		err = context.Cause(ctx) // one that was told to stop may exit with 0
	case c.ProcessState != nil && c.ProcessState.Success():
		job.Ack()
		return
	}
	job.Fail()
	w.log.Warn("a job has failed", "order", job.Order, "try", job.Try, "reason", err)
}
