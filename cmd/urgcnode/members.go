package main

import (
	"bytes"
	"errors"
	"fmt"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/cmd/urgcnode/internal/web"
	"github.com/urgc/urgc/internal/wire"
)

func membersCommand() *cobra.Command {
	var (
		a      asker
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "members --http HOST:PORT",
		Short: "List the members, or remove one for good",
		Long: `Ask a member that runs with --http whom the group expects, and how each stands.

Exit status: 0 success, 1 failure, 2 bad usage or settings.`,
		Example: `  urgcnode members --http 127.0.0.1:8080
  urgcnode members remove c --http 127.0.0.1:8080`,
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return show(cmd, &a, "v1/members", asJSON,
				func(list *web.Members) bool { return len(list.Members) != 0 },
				func(list *web.Members) []byte { return membersTable(list.Members) })
		},
	}
	a.register(cmd.Flags(), 5*time.Second)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.AddCommand(removeCommand())
	return cmd
}

func removeCommand() *cobra.Command {
	var a asker
	cmd := &cobra.Command{
		Use:   "remove NAME --http HOST:PORT",
		Short: "Remove a member for good",
		Long: `Remove a member from the group for good, so that the group is healthy without it.
If it is running, it leaves and exits. Its name can come back only with an empty
data directory.

Exit status: 0 success, 1 failure, 2 bad usage or settings.`,
		Example: `  urgcnode members remove c --http 127.0.0.1:8080`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 || !wire.ValidName(args[0]) {
				return errors.New("give the name of one member, as 'urgcnode members' lists it")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.remove(cmd, "v1/members/"+pathStep(args[0]), args[0])
		},
	}
	a.register(cmd.Flags(), 15*time.Second)
	return cmd
}

func membersTable(members []web.Member) []byte {
	var out bytes.Buffer
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	fmt.Fprint(table, "MEMBER\tSTATE\tADDRESS\tRELEASE\tFEATURES\tLAG\tDISK\n")
	for _, m := range members {
		state, disk := printable(m.State), "-"
		if m.State == web.StateAbsent && m.Voter {
			state = "absent voter"
		}
		if d := m.Disk; d != nil {
			disk = fmt.Sprintf("%.1f MiB from order %d", float64(d.Bytes)/(1<<20), d.Oldest)
			if d.Incomplete {
				disk += ", copying"
			}
			if d.Damaged {
				disk += ", damaged"
			}
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%d\t%s\n",
			printable(m.Name), state, cell(m.Address), cell(m.Release), cell(m.Features...), m.Lag, disk)
	}
	_ = table.Flush() // a buffer takes all
	return out.Bytes()
}
