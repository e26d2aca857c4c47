package config

import (
	"net"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// registerCompletion keeps the shell from offering files where none is wanted.
func registerCompletion(cmd *cobra.Command) {
	if cmd.ValidArgsFunction == nil {
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		complete := cobra.NoFileCompletions
		switch {
		case f.Name == fileFlag:
			complete = cobra.FixedCompletions([]string{"toml"}, cobra.ShellCompDirectiveFilterFileExt)
		case f.Name == "iface":
			complete = interfaces
		case placeholder(f) == "DIR":
			complete = cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs)
		case isPath(f):
			return
		}
		_ = cmd.RegisterFlagCompletionFunc(f.Name, complete) // A flag may have its own already.
	})
}

func interfaces(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
	all, _ := net.Interfaces()
	for _, i := range all {
		names = append(names, i.Name)
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
