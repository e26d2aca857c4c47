package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/cmd/urgcnode/internal/lease"
	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/claim"
	"github.com/urgc/urgc/internal/client/locks"
	"github.com/urgc/urgc/uic"
)

// As in a shell.
const (
	exitCannotRun exitStatus = 126
	exitNotFound  exitStatus = 127
)

// statusError makes the process exit with a status of its own. It says nothing unless it has a cause.
type statusError struct {
	status exitStatus
	cause  error
}

func (e statusError) Error() string { return fmt.Sprint(e.cause) }

// locker holds the flags of lock.
type locker struct {
	clientSettings
	options uic.LockOptions
	wait    duration
	log     *slog.Logger
}

func lockCommand() *cobra.Command {
	var l locker
	cmd := &cobra.Command{
		Use:   "lock NAME (--key-file FILE | --insecure) -- COMMAND [ARGUMENT...]",
		Short: "Run a command while holding a lock",
		Long: `Wait for a turn at a lock, run the command with FENCING_TOKEN set, and release the
lock when it ends. Turns go in the order of asking, and each has a larger token.

If the lock may be lost, the command's process group gets SIGTERM, and then SIGKILL
before the group can give the lock to another. That holds even if this process is killed
or stopped. Signals are passed on to the command, but SIGHUP reads the key file again.
Whatever the command leaves running in its process group is ended before the release.

Exit status: the command's own, or 128 plus the signal that killed it; 126 or 127 if it
cannot be run; 1 if the lock was not had or may be lost; 2 bad usage or settings.`,
		Example: `  urgcnode lock nightly --key-file group.key -- ./backup.sh
  urgcnode lock leader --key-file group.key --value "$(hostname):8080" -- ./server`,
		Annotations: reloads,
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.ArgsLenAtDash() != 1 || len(args) < 2 {
				return errors.New("give one name, then --, then the command, as in 'urgcnode lock nightly -- ./backup.sh'")
			}
			return builtin.CheckName(args[0])
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(l.options.Value) > locks.MaxValue {
				return usagef("--value has %d bytes, and may have %d", len(l.options.Value), locks.MaxValue)
			}
			l.options.Name, l.log = args[0], queueLog(cmd)
			return l.run(cmd, args[1:])
		},
	}
	f := cmd.Flags()
	f.BoolVar(&l.options.NoWait, "no-wait", false, "fail at once if another has the lock")
	f.Var(&l.wait, "wait", "how long to wait for a turn; 0 is for ever, and --timeout is only for reaching the group")
	f.StringVar(&l.options.Value, "value", "", "the `TEXT` that status and observers show for the holder (default: the host and the process)")
	f.StringVar(&l.shared.name, "name", "client", "the holder's `NAME`, as members show it")
	l.register(f)
	return cmd
}

func (l *locker) run(cmd *cobra.Command, words []string) error {
	if _, err := exec.LookPath(words[0]); err != nil && !errors.Is(err, exec.ErrDot) {
		return cannotRun(err)
	}
	// A signal that is ignored here would be ignored by the command too.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	// These are kept from now on, so that none falls between the wait and the command.
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	defer signal.Stop(signals)
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	// The context of dial is also how long SIGHUP is heeded.
	dialing, cancel := context.WithCancelCause(cmd.Context())
	defer cancel(nil)
	detach := context.AfterFunc(ctx, func() { cancel(context.Cause(ctx)) })
	client, err := l.dial(dialing, cmd)
	if detach(); err != nil {
		return err
	}
	defer client.Close() // which frees the lock
	held, err := l.acquire(ctx, client)
	if err = cmp.Or(err, context.Cause(ctx)); err != nil {
		return fmt.Errorf("did not get the lock %q: %w", l.options.Name, err)
	}

	command := exec.Command(words[0], words[1:]...) //nolint:gosec,noctx // It is the user's own, and lease ends it.
	command.Stdin, command.Stdout, command.Stderr = os.Stdin, os.Stdout, os.Stderr
	command.Env = append(os.Environ(), fmt.Sprint("FENCING_TOKEN=", held.Token()))
	status, err := lease.Run(command, held, lease.Options{Lifetime: min(time.Duration(l.sessionTimeout), claim.MaxLease), Signals: signals, Log: l.log})
	switch {
	case errors.Is(err, lease.ErrStart):
		return cannotRun(err)
	case err != nil:
		return fmt.Errorf("lock %q: %w", l.options.Name, err)
	case status != 0:
		return statusError{status: exitStatus(status)}
	}
	return nil
}

func cannotRun(err error) error {
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		return statusError{exitNotFound, err}
	}
	return statusError{exitCannotRun, err}
}

// acquire first asks without waiting, which tells a group that is down from a lock that is taken.
func (l *locker) acquire(ctx context.Context, client *uic.Client) (*uic.Lock, error) {
	if l.options.Value == "" {
		host, _ := os.Hostname() // it is only a hint
		l.options.Value = fmt.Sprintf("%s, process %d", host, os.Getpid())
	}
	first := l.options
	first.NoWait = true
	reaching, cancel := l.patience(ctx)
	defer cancel()
	held, err := client.Lock(reaching, first)
	if !errors.Is(err, uic.ErrLocked) || l.options.NoWait {
		return held, err
	}
	l.log.Info("waiting for the lock", "name", l.options.Name, "reason", err)
	if wait := time.Duration(l.wait); wait != 0 {
		ctx, cancel = context.WithTimeoutCause(ctx, wait, fmt.Errorf("gave up after --wait %v", wait))
		defer cancel()
	}
	return client.Lock(ctx, l.options)
}
