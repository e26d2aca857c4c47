package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/internal/client/subject"
	"github.com/urgc/urgc/uic"
)

const onePattern = `give one pattern, in quotes so that the shell leaves it alone, as in 'urgcnode watch "/stocks/**"'`

func watchCommand() *cobra.Command {
	var (
		s       clientSettings
		options uic.SubscribeOptions
	)
	cmd := &cobra.Command{
		Use:   "watch (PATTERN | --all) (--key-file FILE | --insecure)",
		Short: "Print the messages whose subject fits a pattern",
		Long: `Print the group's messages whose subject fits PATTERN, in the total order, without
joining the group. In a pattern * stands for one level and ** for any number;
quote it from the shell. A message with no subject fits no pattern; --all prints
every message, with a subject or without.

A watcher moves to another member when one fails, with no gap or duplicate. It
never slows the group: if it falls too far behind, it reports the gap.

Exit status: 0 after --until, SIGINT or SIGTERM, 1 failure, 2 bad usage or settings.`,
		Example: `  urgcnode watch '/stocks/*/ford' --key-file group.key
  urgcnode watch '/stocks/**' --key-file group.key --from 1 --json
  urgcnode watch --all --key-file group.key --from 100 --until 200

  # Run this several times, and each message goes to one of them, at most once:
  urgcnode watch '/stocks/**' --key-file group.key --queue readers`,
		Annotations: reloads,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 1 {
				return fmt.Errorf("%s; there are %d", onePattern, len(args))
			} else if len(args) == 0 {
				return nil // --all may yet come from a variable or a file
			}
			options.Pattern = args[0]
			return subject.CheckPattern(args[0])
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			switch {
			case !options.All && options.Pattern == "":
				return usagef("%s, or --all", onePattern)
			case options.All && (options.Pattern != "" || options.Queue != ""):
				return usagef("--all prints every message: give no pattern and no --queue")
			case options.Until == 0 && cmd.Flags().Changed("until"):
				return usagef("--until 0: order numbers start at 1")
			case options.Until != 0 && options.Until < options.From:
				return usagef("--until %d comes before --from %d", options.Until, options.From)
			case options.Until != 0 && options.Queue != "":
				return usagef("what a queue deals out after --until would be lost: give --queue or --until, not both")
			case options.From == 0 && cmd.Flags().Changed("from"):
				return usagef("--from 0: order numbers start at 1")
			case options.From != 0 && options.Queue != "":
				return usagef("a queue deals out only new messages: give --queue or --from, not both")
			}
			return watch(cmd, &s, options)
		},
	}
	f := cmd.Flags()
	f.Uint64Var((*uint64)(&options.From), "from", 0, "start at this `ORDER` number (default: the present)")
	f.Uint64Var((*uint64)(&options.Until), "until", 0, "end after this `ORDER` number (default: never)")
	f.BoolVar(&options.All, "all", false, "in place of a pattern: every message, with a subject or without")
	f.StringVar(&options.Queue, "queue", "", "share the messages, in rotation, with all who watch this pattern under this `NAME`")
	f.BoolVar(&s.shared.json, "json", false, "print JSON Lines with order numbers, senders, subjects and gaps")
	s.register(f)
	return cmd
}

func watch(cmd *cobra.Command, s *clientSettings, options uic.SubscribeOptions) error {
	quit, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	client, err := s.dial(quit, cmd)
	if err != nil {
		return unlessStopped(quit, err)
	}
	defer client.Close()
	ctx, cancel := s.patience(quit)
	sub, err := client.Subscribe(ctx, options)
	if cancel(); err != nil {
		return unlessStopped(quit, err)
	}
	out := &printer{out: cmd.OutOrStdout(), log: queueLog(cmd), json: s.shared.json}
	out.log.Info("watching", "pattern", cmp.Or(options.Pattern, "--all"))
	if options.From > 1 {
		go checkWatchedFrom(quit, client, options.From, out.log)
	}

	// The output can block for ever, so it has a goroutine that can be abandoned.
	printed := make(chan error, 1)
	go func() { printed <- printAll(cmd.Context(), sub, out) }()
	select {
	case err := <-printed:
		return err
	case <-quit.Done():
	}
	stop() // A second signal ends the process.
	sub.Leave()
	select {
	case err := <-printed:
		return err
	case <-time.After(leaveWait):
		return errors.New("stopped before the last messages were written: the group did not answer, or the output is not being read")
	}
}

// unlessStopped makes a signal during the search for the group as clean an end as any later one.
func unlessStopped(quit context.Context, err error) error {
	if isClosed(quit.Done()) {
		return nil
	}
	return err
}

func printAll(ctx context.Context, sub *uic.Subscription, out *printer) (err error) {
	var ind uic.Indication
	for ind, err = range sub.Indications(ctx) {
		if err != nil {
			break
		}
		if err := out.print(&ind); err != nil {
			return fmt.Errorf("cannot write to standard output: %w", err)
		}
	}
	if errors.Is(err, uic.ErrClosed) {
		return nil
	}
	return err
}
