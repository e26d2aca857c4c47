//go:build linux

package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/cmd/meshemu/internal/emulator"
	"github.com/urgc/urgc/deflect"
)

// shapeFlags adds the flags that describe a mesh, and returns their reader.
func shapeFlags(cmd *cobra.Command) func() (deflect.Config, error) {
	size := cmd.Flags().String("size", "10x10", "columns and rows")
	torus := cmd.Flags().Bool("torus", false, "join the opposite edges")
	limit := cmd.Flags().Int("hop-limit", 0, "remove a packet after this many hops (default: five times the mean path, 33 for 10x10)")
	return func() (deflect.Config, error) {
		grid, err := emulator.ParseSize(*size)
		grid.Torus = *torus
		cfg := deflect.Config{Grid: grid, HopLimit: cmp.Or(*limit, grid.HopLimit())}
		if err == nil {
			_, err = deflect.New[struct{}](0, cfg)
		}
		if err != nil {
			return cfg, usageError{err}
		}
		return cfg, nil
	}
}

func describe(cfg deflect.Config) string {
	g := cfg.Grid
	return (&emulator.Stats{Width: g.Width, Height: g.Height, Torus: g.Torus, HopLimit: cfg.HopLimit}).Title()
}

func upCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "up", Short: "Build the mesh and switch packets until SIGINT or SIGTERM", Args: cobra.NoArgs}
	shape := shapeFlags(cmd)
	return onMesh(cmd, func(mesh emulator.Handle, _ []string) error {
		cfg, err := shape()
		if err != nil {
			return err
		}
		ctx, stop := untilSignal()
		defer stop()
		return mesh.Up(ctx, cfg, func() {
			fmt.Printf("ready: %s; node X,Y is 10.X.Y.1 on %s\n", describe(cfg), emulator.Interface)
		})
	})
}

func downCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "down", Short: "Stop the mesh and the commands on it, also after a crash", Args: cobra.NoArgs}
	return onMesh(cmd, func(mesh emulator.Handle, _ []string) error {
		found, err := mesh.Down(context.Background())
		if err == nil && !found {
			fmt.Fprintln(os.Stderr, "meshemu: no such mesh, so nothing to remove")
		}
		return err
	})
}

func execCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "exec X,Y -- COMMAND ...", Short: "Run a command on a node, where the mesh is the interface mesh0"}
	return onMesh(cmd, func(mesh emulator.Handle, args []string) error {
		if len(args) < 2 {
			return usageError{errors.New("name a node and a command, as in: meshemu exec 0,0 -- ping 10.9.9.1")}
		}
		places, err := parsePlaces(args[:1])
		if err != nil {
			return err
		}
		path, err := exec.LookPath(args[1])
		if err != nil {
			return err
		}
		return mesh.Exec(places[0], path, args[1:])
	})
}

func parsePlaces(args []string) (places []emulator.Place, err error) {
	for _, arg := range args {
		place, err := emulator.ParsePlace(arg)
		if err != nil {
			return nil, usageError{err}
		}
		places = append(places, place)
	}
	return places, nil
}

func statsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "stats", Short: "Show hops, deflections and drops", Args: cobra.NoArgs}
	asJSON := cmd.Flags().Bool("json", false, "print JSON, with the counts of each node")
	svg := cmd.Flags().String("svg", "", "also write a heat map to this `file`")
	reset := cmd.Flags().Bool("reset", false, "then start the counts again from zero")
	return onMesh(cmd, func(mesh emulator.Handle, _ []string) error {
		stats, err := mesh.Stats(*reset)
		if err != nil {
			return err
		}
		if *asJSON {
			err = json.NewEncoder(os.Stdout).Encode(stats)
		} else {
			_, err = fmt.Print(stats)
		}
		return errors.Join(err, writeHeatMap(*svg, stats))
	})
}

func writeHeatMap(path string, stats *emulator.Stats) error {
	if path == "" {
		return nil
	}
	return os.WriteFile(path, []byte(stats.HeatMap()), 0o644)
}

func loadCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "load RATE", Short: "Send RATE packets a second between random nodes; 0 stops", Args: cobra.ExactArgs(1)}
	return onMesh(cmd, func(mesh emulator.Handle, args []string) error {
		rate, err := strconv.Atoi(args[0])
		if err != nil || rate < 0 || rate > emulator.MaxLoad {
			return usageError{fmt.Errorf("%q is not a load: give 0 to %d packets a second", args[0], emulator.MaxLoad)}
		}
		return mesh.SetLoad(rate)
	})
}

func lossCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "loss PERCENT%", Short: "Lose this share of the packets on every link; 0 stops", Args: cobra.ExactArgs(1)}
	return onMesh(cmd, func(mesh emulator.Handle, args []string) error {
		// Without the sign, 0.1 could be a share or a percentage.
		number, signed := strings.CutSuffix(args[0], "%")
		percent, err := strconv.ParseFloat(number, 64)
		if inRange := percent >= 0 && percent <= 100; err != nil || !inRange || !signed && percent != 0 {
			return usageError{fmt.Errorf("%q is not a loss: give 0%% to 100%%, such as 0.5%%", args[0])}
		}
		return mesh.SetLoss(percent / 100)
	})
}

func cutCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "cut X,Y [X,Y]", Short: "Cut off a node, or cut the link between two neighbors", Args: cobra.RangeArgs(1, 2)}
	return onMesh(cmd, func(mesh emulator.Handle, args []string) error {
		places, err := parsePlaces(args)
		if err != nil {
			return err
		}
		return mesh.Cut(places...)
	})
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "restore [X,Y [X,Y]]", Short: "Restore a node, a link, or with no argument everything", Args: cobra.MaximumNArgs(2)}
	return onMesh(cmd, func(mesh emulator.Handle, args []string) error {
		places, err := parsePlaces(args)
		if err != nil {
			return err
		}
		return mesh.Restore(places...)
	})
}
