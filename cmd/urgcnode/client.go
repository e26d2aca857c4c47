package main

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/urgc/urgc/uic"
)

// clientSettings holds the flags of a process outside the group.
type clientSettings struct {
	shared                  settings
	seeds                   []string
	timeout, sessionTimeout duration
}

func (s *clientSettings) register(f *pflag.FlagSet) {
	var member pflag.FlagSet
	s.shared.register(&member)
	f.SortFlags = false
	for _, name := range []string{"key-file", "insecure", "cluster", "group", "iface"} {
		f.AddFlag(member.Lookup(name))
	}
	s.timeout, s.sessionTimeout = duration(10*time.Second), duration(10*time.Second)
	f.IntVar(&s.shared.path.mtu, "mtu", 0, mtuHelp)
	f.StringSliceVar(&s.seeds, "seed", nil, "a member to ask by unicast, as `HOST:PORT` with the port of its --listen; may be repeated")
	f.Var(&s.timeout, "timeout", "how long to wait for the group before giving up; 0 is for ever")
	f.Var(&s.sessionTimeout, "session-timeout", "how long the group remembers this client while it cannot hear it")
}

// patience bounds one wait for the group.
func (s *clientSettings) patience(ctx context.Context) (context.Context, context.CancelFunc) {
	if s.timeout == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeoutCause(ctx, time.Duration(s.timeout), timeoutError(s.timeout))
}

type timeoutError time.Duration

func (e timeoutError) Error() string {
	return fmt.Sprintf("gave up after --timeout %v", time.Duration(e))
}

func (s *clientSettings) config(cmd *cobra.Command) (uic.ClientConfig, error) {
	cfg := uic.ClientConfig{
		Name: s.shared.name, Insecure: s.shared.insecure, Cluster: s.shared.cluster, Interface: s.shared.iface,
		Seeds: s.seeds, MTU: s.shared.path.mtu, SessionTimeout: time.Duration(s.sessionTimeout), Logger: slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)),
	}
	if cfg.SessionTimeout == 0 {
		return cfg, usagef("--session-timeout must be from 1s to 24h")
	}
	var err error
	if cfg.Key, cfg.AcceptKeys, err = s.shared.keys(); err != nil {
		return cfg, err
	}
	// Left unset, the group takes the IP version of the seeds.
	if cmd.Flags().Changed("group") {
		cfg.Group, _, err = s.shared.addresses()
	}
	return cfg, err
}

func (s *clientSettings) dial(ctx context.Context, cmd *cobra.Command) (*uic.Client, error) {
	hangups := notifyHangup()
	cfg, err := s.config(cmd)
	if err != nil {
		return nil, err
	}
	waiting, cancel := s.patience(ctx)
	defer cancel()
	client, err := uic.Dial(waiting, cfg)
	if err == nil {
		go reloadKeys(client.SetKeys, ctx.Done(), s.shared.keyFile, hangups, cfg.Logger)
	}
	return client, err
}
