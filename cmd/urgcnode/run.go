package main

import (
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/cmd/urgcnode/internal/web"
)

func runCommand() *cobra.Command {
	var s settings
	cmd := &cobra.Command{
		Use:   "run [--peers NAMES] (--key-file FILE | --insecure)",
		Short: "Run one member: lines in, ordered lines out",
		Long: `Run one member of a group. Each line of standard input is a message, of up to
16 MiB. Each delivery is a line of standard output, in the same order at every
member. Logs go to standard error. The end of input does not stop the member.

The group starts once all of --peers are running. Without --peers a member joins
a running group, and never founds one.

With --data-dir it survives restarts and power cuts: it comes back as the same
member and first prints what its log retains. A signal then stops it without
giving up its place in the group.

Signals:
  SIGINT, SIGTERM  send the lines already read, then leave; a second one exits at once
  SIGHUP           read --key-file again: its first key encrypts, and all are accepted;
                   with --insecure, go on as before
  SIGUSR2          on one survivor, after the majority is gone for good: found a new group

Exit status: 0 after a graceful leave, 1 failure, 2 bad usage or settings,
3 the member lost its place in the group.`,
		Example: `  # On each of three hosts, with its own --name and a copy of the key:
  urgcnode run --name a --peers a,b,c --key-file group.key

  # Join that group as a fourth member, and see order numbers and senders:
  urgcnode run --name d --key-file group.key --json

  # Where there is no multicast, as in most clouds:
  urgcnode run --name a --peers a,b,c --key-file group.key --no-multicast \
      --listen :7778 --seed host-a:7778 --seed host-b:7778 --seed host-c:7778

  # With settings from a file, of which a variable overrides one:
  URGC_NAME=b urgcnode run --config urgcnode.toml

  # Take messages over HTTP too, and serve a status page and metrics:
  urgcnode run --name a --peers a,b,c --key-file group.key --http 127.0.0.1:8080

  # Be a site of a tree, below the one whose members listen at paris-a and paris-b:
  urgcnode run --name a --peers a,b,c --key-file group.key \
      --tree-key-file tree.key --parent paris-a:7780 --parent paris-b:7780

  # Try it in two terminals on one Linux host:
  urgcnode run --name a --peers a,b --insecure --iface lo
  urgcnode run --name b --peers a,b --insecure --iface lo`,
		Annotations: reloads,
		Args:        noArguments,
		RunE:        func(cmd *cobra.Command, _ []string) error { return run(cmd, &s) },
	}
	s.register(cmd.Flags())
	return cmd
}

func run(cmd *cobra.Command, s *settings) error {
	// An unset shell variable must not turn durability off.
	if cmd.Flags().Changed("data-dir") && s.dataDir == "" {
		return usagef("--data-dir is empty; name a directory, or leave the flag out to run in memory")
	}
	hangups := notifyHangup()
	defer signal.Stop(hangups)
	cfg, err := s.config()
	if err != nil {
		return err
	}
	cfg.Logger = queueLog(cmd)
	plan, err := s.site.plan(cmd.Flags(), &cfg)
	if err != nil {
		return err
	}

	listener, webConfig, err := s.http.listen(&cfg)
	if err != nil {
		return err
	}
	if listener != nil {
		defer listener.Close()
	}

	signals, force := make(chan os.Signal, 2), make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	notifyForce(force)
	// Opening reads the log, which a large or failing disk can drag out.
	quit := make(chan struct{})
	go enforceExit(signals, quit, cmd.ErrOrStderr())

	member, site, err := plan.open(cfg)
	if err != nil {
		signal.Stop(signals)
		signal.Stop(force)
		close(signals)
		return err
	}
	if webConfig.WaitAdvice = advisePeers(cfg.Name, cfg.Peers); webConfig.WaitAdvice != "" {
		cfg.Logger.Warn(webConfig.WaitAdvice)
	} else if webConfig.WaitAdvice = adviseName(cfg.Name, cfg.Peers); webConfig.WaitAdvice != "" {
		cfg.Logger.Info(webConfig.WaitAdvice)
	}
	if cfg.From > 1 {
		go checkMemberFrom(member, cfg.From, cfg.Logger)
	}
	if len(cfg.Peers) == 0 {
		cfg.Logger.Info("there are no --peers, so this member joins a running group and founds none; to found one, give each founder --peers a,b,c",
			"cluster", cfg.Cluster)
	}
	go reloadKeys(plan.keySetter(member), member.Done(), s.keyFile, hangups, cfg.Logger)
	n := node{member: member, log: cfg.Logger, quit: quit, force: force, stays: cfg.DataDir != "", early: cfg.Early}
	if listener != nil {
		webConfig.Site = site
		n.web = web.Serve(listener, member, webConfig)
		defer n.web.Close()
	}
	return n.serve(cmd.Context(), cmd.InOrStdin(), &printer{out: cmd.OutOrStdout(), log: cfg.Logger, json: s.json})
}

// enforceExit closes quit at the first signal, and ends the process at the
// second or when time is up. It waits on nothing else, not even on stderr, which
// may be the same full pipe as the output.
func enforceExit(signals <-chan os.Signal, quit chan<- struct{}, stderr io.Writer) {
	first, ok := <-signals
	if !ok {
		return
	}
	close(quit)
	reason := awaitDeadline(first, signals)
	exit := func() { os.Exit(int(exitFailure)) }
	time.AfterFunc(250*time.Millisecond, exit)
	_, _ = fmt.Fprintf(stderr, "urgcnode: %s; lines not yet delivered have an unknown outcome\n", reason)
	exit()
}

// echoWindow is how soon the same signal again still counts as the first:
// timeout(1), for one, signals its child and then its whole process group.
const echoWindow = 100 * time.Millisecond

// awaitDeadline returns, with the reason, when a graceful stop must be cut short.
func awaitDeadline(first os.Signal, signals <-chan os.Signal) string {
	start, late := time.Now(), time.After(exitWait)
	for {
		select {
		case sig, ok := <-signals:
			if !ok {
				signals = nil // the member did not open, and the process is ending
			} else if sig != first || time.Since(start) > echoWindow {
				return "stopped at once by a second signal"
			}
		case <-late:
			return "could not stop in time"
		}
	}
}
