package main

import (
	"fmt"
	"io"
	"path/filepath"

	"github.com/spf13/cobra"
	"go.uber.org/atomic"

	"github.com/urgc/urgc/bench/internal/member"
	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/bench/internal/worker"
)

func measuringCommands() []*cobra.Command {
	return []*cobra.Command{newRunCommand(), newLANCommand(), newFailoverCommand(), newReportCommand(), newWorkerCommand(), newHogCommand()}
}

func newReportCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "report RESULTS.json",
		Short: "Print the tables of an earlier run, and draw its plots again beside the file",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			r, err := report.Read(args[0])
			if err != nil {
				return err
			}
			fmt.Fprint(cmd.OutOrStdout(), r.Markdown())
			return r.Plot(filepath.Dir(args[0]))
		},
	}
}

func newWorkerCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "worker",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return worker.Serve(cmd.Context(), cmd.InOrStdin(), cmd.OutOrStdout(), map[string]worker.Opener{
				report.URGC:      member.OpenURGC,
				report.Early:     member.OpenEarly,
				report.Site:      member.OpenSite,
				report.Unicast:   member.OpenUnicast,
				report.Multicast: member.OpenMulticast,
				report.Sealed:    member.OpenSealed,
			})
		},
	}
}

func newHogCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "hog",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var done atomic.Bool
			defer done.Store(true)
			go func() {
				for !done.Load() {
					continue
				}
			}()
			_, err := io.Copy(io.Discard, cmd.InOrStdin())
			return err
		},
	}
}
