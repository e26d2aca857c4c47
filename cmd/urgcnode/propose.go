package main

import (
	"encoding/json"
	"errors"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/cmd/urgcnode/internal/web"
	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/decisions"
)

func proposeCommand() *cobra.Command {
	var (
		s      clientSettings
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "propose NAME VALUE (--key-file FILE | --insecure)",
		Short: "Agree on one value under a name",
		Long: `Propose a value, and print the one that is decided under that name: the first that
the group has ordered. Every proposer gets the same, until 'urgcnode decisions delete'.
It is safe to run again after any failure.

Exit status: 0 a value is decided, whoever proposed it, 1 failure, 2 bad usage or settings.`,
		Example: `  urgcnode propose --key-file group.key cluster-id "$(uuidgen)"
  urgcnode propose --key-file group.key -- offset -5`,
		Annotations: reloads,
		Args: func(_ *cobra.Command, args []string) error {
			switch {
			case len(args) != 2:
				return errors.New("give a name and one value, as in 'urgcnode propose colour red'")
			case decisions.IsBroadcast(args[0]):
				return decisions.ErrReserved
			}
			return builtin.CheckName(args[0])
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			client, err := s.dial(ctx, cmd)
			if err != nil {
				return err
			}
			defer client.Close()
			waiting, cancel := s.patience(ctx)
			defer cancel()
			d, err := client.Propose(waiting, args[0], []byte(args[1]))
			line := d.Value
			if err == nil && asJSON {
				line, err = json.Marshal(web.DecisionOf(d))
			}
			if err != nil {
				return err
			}
			return writeOutput(cmd, append(line, '\n'))
		},
	}
	f := cmd.Flags()
	f.BoolVar(&asJSON, "json", false, "print JSON, which also says whose proposal won")
	f.StringVar(&s.shared.name, "name", "client", "the proposer's `NAME`, as members show it")
	s.register(f)
	return cmd
}
