package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/bench/internal/harness"
	"github.com/urgc/urgc/bench/internal/member"
)

const failoverHelp = `Runs a service of package primary on default settings, each replica in a network
namespace, with one client in a closed loop. It kills the primary with kill -9, and
times the first reply that another replica has executed. Each kill has a fresh group.
A request that is lost or executed twice fails the run. Needs root, or scripts/in-userns.`

func newFailoverCommand() *cobra.Command {
	var f harness.Failover
	var kills int
	cmd := &cobra.Command{
		Use:   "failover",
		Short: "Measure the time from a primary's crash to the next reply",
		Long:  failoverHelp,
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if f.Members < 3 || f.Members > 25 || kills < 1 {
				return errors.New("--members must be from 3 to 25, and --kills at least 1")
			}
			self, err := os.Executable()
			if err != nil {
				return err
			}
			f.Replica = []string{self, "failover", "replica"}
			times := make([]time.Duration, kills)
			for i := range times {
				if times[i], err = f.Run(cmd.Context()); err != nil {
					return fmt.Errorf("kill %d: %w", i+1, err)
				}
				times[i] = times[i].Round(100 * time.Microsecond)
			}
			slices.Sort(times)
			fmt.Fprintf(cmd.OutOrStdout(), "from kill -9 to the next reply: median %v, worst %v\nall: %v\n", times[kills/2], times[kills-1], times)
			return nil
		},
	}
	cmd.Flags().IntVar(&f.Members, "members", 3, "replicas in the group")
	cmd.Flags().IntVar(&kills, "kills", 15, "how often to measure")
	cmd.Flags().BoolVar(&f.Durable, "durable", false, "give every replica a synced log, under $TMPDIR")
	cmd.AddCommand(&cobra.Command{
		Use:    "replica",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE:   func(cmd *cobra.Command, _ []string) error { return member.ServePrimary(cmd.InOrStdin()) },
	})
	return cmd
}
