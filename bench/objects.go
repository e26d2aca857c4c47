package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/bench/internal/objects"
)

func newObjectsCommand() *cobra.Command {
	var o objects.Options
	cmd := &cobra.Command{
		Use:   "objects",
		Short: "Compare package object with Serve: three members and their clients in this process, on the loopback interface",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return objects.Run(cmd.Context(), o, cmd.OutOrStdout()) },
	}
	cmd.Flags().DurationVar(&o.Length, "length", time.Second, "how long to measure each run")
	cmd.Flags().IntVar(&o.Repeats, "repeats", 3, "runs for each cell, whose median is shown")
	cmd.Flags().StringVar(&o.Interface, "iface", "lo", "the loopback interface")
	return cmd
}
