// Command urgcnode runs one member of a totally ordered group: lines in, the
// same lines out everywhere.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/internal/cli/config"
	"github.com/urgc/urgc/uic"
)

// exitStatus is part of the interface: scripts and service managers act on it.
type exitStatus int

const (
	exitOK      exitStatus = 0
	exitFailure exitStatus = 1
	exitUsage   exitStatus = 2
	exitSuicide exitStatus = 3
)

// usageError is an error that the user cures by changing the command line.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// reachFlags are those that another command needs to reach the member whose settings it reads.
var reachFlags = []string{"key-file", "insecure", "cluster", "group", "iface", "seed", "no-multicast", "http", "http-token-file", "http-cert-file"}

func main() {
	// The heap is mostly the history, which has no pointers to follow. Collecting
	// sooner costs little, where Go's default would double it.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(50)
	}
	os.Exit(int(execute(context.Background(), os.Args[1:], os.Stdin, os.Stdout, os.Stderr)))
}

func execute(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) exitStatus {
	root := &cobra.Command{
		Use:   "urgcnode",
		Short: "Totally ordered group communication over UDP multicast",
		Long: `Every member of a group prints the same messages in the same order, through
packet loss and the crash of a minority.

A flag such as --key-file can also be given as the variable URGC_KEY_FILE, or as
key-file = "group.key" in the TOML file that --config names. A flag overrides a
variable, and a variable the file.

Exit status: 0 success or a graceful leave, 1 failure, 2 bad usage or settings,
3 the member lost its place in the group.`,
		Example: `  urgcnode demo
  urgcnode keygen group.key
  urgcnode run --name a --peers a,b,c --key-file group.key`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.Flags().Bool("version", false, "print the version") // Cobra's own would also take -v, which people expect to mean verbose.
	root.SetVersionTemplate("urgcnode {{.Version}}\n")
	root.AddCommand(
		backupCommand(), demoCommand(), doctorCommand(), keygenCommand(), logCommand(), manCommand(), membersCommand(),
		restoreCommand(), runCommand(), sendCommand(), statusCommand(), watchCommand(), versionCommand(),
	)
	root.AddCommand(decisionsCommand(), lockCommand(), proposeCommand(), queuesCommand(), workCommand())
	root.AddCommand(channelCommand(), treeCommand())
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)

	// Cobra's own errors have no type. They are the ones from before this hook.
	parsed := false
	var origins config.Origins
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) (err error) {
		shield(cmd)
		origins, err = config.Apply(cmd, os.Environ())
		parsed = err == nil
		return err
	}
	config.Register(root)
	requireShell(root)

	cmd, err := root.ExecuteContextC(ctx)
	defer flushLog(cmd)
	if stderr = cmd.ErrOrStderr(); err == nil {
		return exitOK
	}
	if !parsed {
		err = usageError{err}
	}
	status := statusOf(err)
	if own, ok := errors.AsType[statusError](err); ok {
		if status = own.status; own.cause == nil {
			return status
		}
	}
	_, _ = fmt.Fprintf(stderr, "urgcnode: %v\n", err)
	_, _ = io.WriteString(stderr, origins.Missed(cmd, "run", reachFlags...))
	if status == exitUsage {
		_, _ = io.WriteString(stderr, origins.Explain(err))
		_, _ = fmt.Fprintf(stderr, "See '%s --help'.\n", cmd.CommandPath())
	}
	return status
}

// noArguments replaces cobra's, which calls a stray word an unknown command.
func noArguments(cmd *cobra.Command, args []string) error {
	switch {
	case len(args) == 0:
		return nil
	case cmd.Name() == "send":
		return fmt.Errorf("%q is no flag: messages come from standard input, as in 'echo hello | urgcnode send'", args[0])
	default:
		return fmt.Errorf("%q is no flag, and %s takes nothing else: write a list with commas, and a switch as --FLAG or --FLAG=false", args[0], cmd.Name())
	}
}

// requireShell keeps "completion" from printing its help with status 0, which a
// shell would then run as the script.
func requireShell(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	if cmd, _, err := root.Find([]string{"completion"}); err == nil {
		cmd.Args = cobra.ArbitraryArgs
		cmd.RunE = func(*cobra.Command, []string) error { return usagef("name a shell: bash, zsh, fish or powershell") }
	}
}

func statusOf(err error) exitStatus {
	switch {
	case errors.As(err, new(usageError)), errors.Is(err, uic.ErrConfig), errors.Is(err, uic.ErrNameTaken), errors.Is(err, uic.ErrTooOld):
		return exitUsage
	case errors.Is(err, uic.ErrSuicide):
		return exitSuicide
	default:
		return exitFailure
	}
}
