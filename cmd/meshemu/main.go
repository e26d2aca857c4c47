//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/cmd/meshemu/internal/emulator"
)

// The exit statuses. The last is the shell's.
const (
	exitFailure  = 1
	exitUsage    = 2
	exitNotFound = 127
)

// The main thread must never be lent to a namespace. A parent-death signal also
// survives exec only on this thread.
func init() { runtime.LockOSThread() }

// usageError is an error that the user cures by changing the command line.
type usageError struct{ error }

func main() {
	root := &cobra.Command{
		Use:   "meshemu",
		Short: "A deflection-routing mesh in Linux network namespaces",
		Long: `Every node is a network namespace with a switch and an ordinary interface, mesh0.
Node X,Y has the addresses 10.X.Y.1 and fd88::X:Y:1. Needs root.`,
		Example: `  meshemu demo
  meshemu up &
  meshemu exec 0,0 -- ping 10.9.9.1`,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(demoCommand(), upCommand(), execCommand(), statsCommand(), downCommand(),
		loadCommand(), lossCommand(), cutCommand(), restoreCommand())
	started := false
	root.PersistentPreRun = func(*cobra.Command, []string) { started = true }
	cmd, err := root.ExecuteC()
	if err == nil {
		return
	}
	fmt.Fprintln(os.Stderr, "meshemu:", err)
	switch {
	case !started || errors.As(err, new(usageError)):
		fmt.Fprintf(os.Stderr, "See '%s --help'.\n", cmd.CommandPath())
		os.Exit(exitUsage)
	case cmd.Name() == "exec" && errors.As(err, new(*exec.Error)):
		os.Exit(exitNotFound)
	default:
		os.Exit(exitFailure)
	}
}

// onMesh gives a command its --name, and has it run on the mesh of that name.
func onMesh(cmd *cobra.Command, run func(mesh emulator.Handle, args []string) error) *cobra.Command {
	usual := "mesh"
	if cmd.Name() == "demo" {
		usual = "demo"
	}
	name := cmd.Flags().String("name", usual, "the mesh, if there are several")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		mesh, err := emulator.Named(*name)
		if err != nil {
			return usageError{err}
		}
		return run(mesh, args)
	}
	return cmd
}

// untilSignal ends with the first signal. A second ends the process.
func untilSignal() (context.Context, context.CancelFunc) {
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	// A closed standard output must not cut the clearing up short.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(context.Background(), signals...)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}
