package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/tree"
	"github.com/urgc/urgc/uic"
)

func channelCommand() *cobra.Command {
	var s clientSettings
	cmd := &cobra.Command{
		Use:   "channel NAME ... (--key-file FILE | --insecure)",
		Short: "Send and print the messages of channels that span a tree of sites",
		Long: `Be an entity at the site whose group has this key: enter the channels, send each
line of standard input to the first, and print the messages of all, in an order
that every entity of the tree shares. The end of input does not stop it.

With --json the output has entries, departures and gaps too, and input lines are
commands:

  {"channel":"ops","data":"hello"}
  {"enter":"dev"}
  {"leave":"dev"}

After a gap it enters again by itself. A bad line is logged, and the rest go on.

Exit status: 0 after SIGINT or SIGTERM with all lines confirmed, 1 failure,
2 bad usage or settings.`,
		Example: `  urgcnode channel ops --name x --key-file group.key
  urgcnode channel ops build --name y --key-file group.key --json`,
		Annotations: reloads,
		RunE: func(cmd *cobra.Command, channels []string) error {
			if len(channels) == 0 && !s.shared.json {
				return usagef("name a channel, as in 'urgcnode channel ops'")
			}
			for _, name := range channels {
				if err := checkChannel(name); err != nil {
					return usageError{err}
				}
			}
			return runEntity(cmd, &s, channels)
		},
	}
	f := cmd.Flags()
	f.BoolVar(&s.shared.json, "json", false, "read commands and print events as JSON Lines")
	f.StringVar(&s.shared.name, "name", "client", "this entity's `NAME`, as the others see it")
	s.register(f)
	return cmd
}

func runEntity(cmd *cobra.Command, s *clientSettings, channels []string) error {
	quit, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithCancelCause(cmd.Context())
	defer cancel(nil)
	hangups := notifyHangup()
	cfg, err := s.config(cmd)
	if err != nil {
		return err
	}
	cfg.Logger = queueLog(cmd)
	p := newPresence(cfg)
	defer p.close()
	go reloadKeys(p.setKeys, ctx.Done(), s.shared.keyFile, hangups, cfg.Logger)
	if err := s.patiently(quit, p.dial); err != nil {
		return unlessStopped(quit, err)
	}

	// The output can block for ever, so it has a goroutine that can be abandoned.
	out := eventPrinter{printer{out: cmd.OutOrStdout(), log: cfg.Logger, json: s.shared.json}}
	printed := make(chan error, 1)
	go func() { printed <- p.read(ctx, out.print); stop() }()
	for _, name := range channels {
		if err := s.patiently(quit, func(ctx context.Context) error { return p.enter(ctx, name) }); isClosed(quit.Done()) {
			break
		} else if err != nil {
			return fmt.Errorf("cannot enter %s: %w", name, err)
		}
	}
	in := &commandReader{presence: p, settings: s, log: cfg.Logger}
	if len(channels) != 0 {
		in.first = channels[0]
	}
	fed := make(chan error, 1)
	go func() { fed <- in.feed(ctx, cmd.InOrStdin(), quit.Done()) }()

	<-quit.Done()
	stop() // A second signal ends the process.
	select {
	case err := <-printed:
		return err
	default:
	}
	defer time.AfterFunc(leaveWait, func() { cancel(fmt.Errorf("gave up after %v", leaveWait)) }).Stop()
	err = <-fed
	if unsure := p.flush(ctx); unsure != nil {
		err = errors.Join(err, fmt.Errorf("not every line was confirmed: %w", unsure))
	}
	return errors.Join(err, part(cmd.Context(), p, printed, cfg.Logger))
}

// patiently bounds one call by --timeout.
func (s *clientSettings) patiently(ctx context.Context, call func(context.Context) error) error {
	ctx, cancel := s.patience(ctx)
	defer cancel()
	return call(ctx)
}

// part leaves every channel, and waits for the output to get that far.
func part(ctx context.Context, p *presence, printed <-chan error, log *slog.Logger) error {
	ctx, cancel := context.WithTimeout(ctx, flushWait)
	defer cancel()
	left, err := p.leaveAll(ctx)
	if err != nil {
		log.Warn("stopping before the departures were ordered; the site goes on with them", "cause", err)
		return nil
	}
	select {
	case <-left:
		return nil
	case err := <-printed:
		return err
	case <-ctx.Done():
		return errors.New("standard output is not being read, so the last events were not written")
	}
}

// commandReader turns input lines into requests.
type commandReader struct {
	presence *presence
	settings *clientSettings
	log      *slog.Logger
	first    string // the channel of a message that names none
}

func (r *commandReader) feed(ctx context.Context, in io.Reader, stop <-chan struct{}) error {
	lines, failed := splitter{limit: tree.MaxMessage}, 0
	if r.settings.shared.json {
		lines.limit = maxCommand
	}
	abandoned := false
	obey := func(l line) {
		if abandoned {
			failed++
		} else if err := r.obey(ctx, l); err != nil && ctx.Err() != nil {
			failed, abandoned = failed+1, true
			r.log.Error("from this input line on nothing was sent", "line", l.number, "cause", err)
		} else if err != nil {
			failed++
			r.log.Error("input line was not carried out", "line", l.number, "cause", err)
		}
	}
	switch err := readChunks(in, stop, func(chunk []byte) { lines.split(chunk, obey) }); {
	case errors.Is(err, io.EOF):
		lines.flush(obey)
	case !errors.Is(err, errStopped):
		r.log.Error("cannot read standard input, so nothing more is sent", "last_line", lines.last, "cause", err)
		return fmt.Errorf("cannot read standard input: %w", err)
	case lines.size != 0:
		r.log.Warn("stopped reading input", "last_line", lines.last, "unfinished_bytes", lines.size)
	}
	if failed != 0 {
		return fmt.Errorf("input lines not carried out: %d; the log says which", failed)
	}
	return nil
}

func (r *commandReader) obey(ctx context.Context, l line) error {
	if l.size != int64(len(l.data)) {
		return fmt.Errorf("it has %d bytes, and a message takes %d: split it", l.size, tree.MaxMessage)
	}
	if !r.settings.shared.json {
		return r.presence.emit(ctx, r.first, l.data)
	}
	c, err := parseCommand(l.data, r.first)
	change := r.presence.enter
	switch {
	case err != nil || c.kind == 0:
		return err
	case c.kind == tree.KindMessage:
		return r.presence.emit(ctx, c.channel, c.data)
	case c.kind == tree.KindLeave:
		change = r.presence.leave
	}
	err = r.settings.patiently(ctx, func(waiting context.Context) error { return change(waiting, c.channel) })
	if errors.Is(err, uic.ErrOutcomeUnknown) {
		r.log.Warn("input line is not ordered yet, and later lines wait behind it", "line", l.number, "cause", err)
		return nil
	}
	return err
}
