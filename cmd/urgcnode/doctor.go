package main

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/urgc/urgc/cmd/urgcnode/internal/doctor"
	"github.com/urgc/urgc/internal/cli/config"
	"github.com/urgc/urgc/internal/net/seed"
	"github.com/urgc/urgc/internal/net/udp"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic"
)

func doctorCommand() *cobra.Command {
	var s settings
	wait := duration(10 * time.Second)
	cmd := &cobra.Command{
		Use:   "doctor [--key-file FILE | --insecure]",
		Short: "Say why this network does or does not carry a group",
		Long: `Run this on two or more hosts at once, with the flags that you give to 'run'. It
checks the interface, the socket buffers, multicast and unicast in each direction,
the path MTU, the key and the cluster name, and says what to do about each fault.

It does not disturb a running group. On one host alone it tells whether that
group's members are heard, and whether this key and cluster name are theirs.
Without a key it checks all the rest.

It takes the port that a member would, so that firewalls treat it alike, and a
member cannot start on this host meanwhile. Beside a member it takes another.

Exit status: 0 if a group can run, 1 if there is a problem, 2 bad usage.`,
		Example: `  urgcnode doctor
  urgcnode doctor --config /etc/urgc/urgcnode.toml

  # Where multicast may be missing:
  urgcnode doctor --key-file group.key --seed host-a:7778 --seed host-b:7778`,
		Args: noArguments,
		// It examines the network as the member would meet it.
		Annotations: map[string]string{config.Like: "run"},
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := s.doctorConfig(time.Duration(wait))
			if err != nil {
				return err
			}
			ctx, stop := untilStopped(cmd.Context())
			defer stop()
			cmd.PrintErrf("Start the doctor on the other hosts now. It ends %v after the last of them is first heard.\n", cfg.Wait)
			return printFindings(cmd, doctor.Run(ctx, cfg))
		},
	}
	s.register(cmd.Flags())
	// The other flags of run are taken and ignored, so that a command line can be reused.
	shown := strings.Fields("name key-file insecure cluster group iface listen seed no-multicast ttl mtu")
	cmd.Flags().VisitAll(func(f *pflag.Flag) { f.Hidden = !slices.Contains(shown, f.Name) })
	cmd.Flags().Var(&wait, "wait", "how long to go on after the last new host is heard")
	return cmd
}

func (s *settings) doctorConfig(wait time.Duration) (doctor.Config, error) {
	host, _ := os.Hostname() // without one, the name is refused below
	cfg := doctor.Config{Name: cmp.Or(s.name, host), Cluster: cmp.Or(s.cluster, "urgc"), Wait: wait}
	for _, name := range []string{cfg.Name, cfg.Cluster} {
		if !wire.ValidName(name) {
			return cfg, usagef("%.80q is not a valid --name or --cluster: use 1 to %d bytes of printable text with no space or comma", name, wire.MaxName)
		}
	}
	if wait < time.Second {
		return cfg, usagef("--wait %v is too short to tell a fault from a delay: allow at least 1s", wait)
	}
	var err error
	if cfg.Keyless = s.keyFile == "" && !s.insecure; !cfg.Keyless {
		if cfg.Keys, err = s.doctorKeys(); err != nil {
			return cfg, err
		}
	}
	if cfg.Seeds, err = seed.Parse(s.path.seeds); err != nil {
		return cfg, usageError{err}
	}
	cfg.Network = udp.Config{
		Interface: s.iface, TTL: s.path.ttl, MTU: s.path.mtu, NoMulticast: s.path.noMulticast, Seeded: len(cfg.Seeds) != 0,
		Logger: slog.New(slog.DiscardHandler), // the findings say it all
	}
	cfg.Network.Group, cfg.Network.Listen, err = s.addresses()
	return cfg, err
}

func (s *settings) doctorKeys() (keys [][32]byte, err error) {
	key, accept, err := s.keys()
	if err != nil || s.insecure {
		return nil, err
	}
	for _, k := range append([]uic.Key{key}, accept...) {
		keys = append(keys, k)
	}
	return keys, nil
}

func printFindings(cmd *cobra.Command, findings []doctor.Finding) error {
	var text strings.Builder
	problems := 0
	for _, f := range findings {
		fmt.Fprintf(&text, "%-8s %s: %s\n", f.Verdict, f.Topic, f.Fact)
		if f.Cure != "" {
			fmt.Fprintf(&text, "%-8s %s\n", "", f.Cure)
		}
		if f.Verdict == doctor.Problem {
			problems++
		}
	}
	if _, err := fmt.Fprint(cmd.OutOrStdout(), text.String()); err != nil || problems == 0 {
		return err
	}
	return fmt.Errorf("problems found: %d", problems)
}
