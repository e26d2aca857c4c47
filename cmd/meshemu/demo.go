//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/cmd/meshemu/internal/emulator"
	"github.com/urgc/urgc/deflect"
	"github.com/urgc/urgc/internal/cli/demo"
)

const (
	demoMembers = 10
	// Each member sends this many lines before the cut, and as many after it.
	demoLines = 100
	demoPace  = 10 * time.Millisecond
	// demoLoad is in packets a second for each node.
	demoLoad = 20
)

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run ten urgcnode members on a mesh under load, cut a link, and check their order",
		Long:  "Exits 0 only if every member delivered every message, all in one order.",
		Args:  cobra.NoArgs,
	}
	shape := shapeFlags(cmd)
	program := cmd.Flags().String("urgcnode", "", "the urgcnode `program` (default: beside meshemu, on PATH, or built from this checkout)")
	svg := cmd.Flags().String("svg", "", "write the heat map to this `file`")
	return onMesh(cmd, func(mesh emulator.Handle, _ []string) error {
		cfg, err := shape()
		if err != nil {
			return err
		}
		if cfg.Grid.Nodes() < demoMembers || min(cfg.Grid.Width, cfg.Grid.Height) < 2 {
			return usageError{fmt.Errorf("the demo needs %d nodes and a way round a cut: choose at least 5x2", demoMembers)}
		}
		ctx, stop := untilSignal()
		defer stop()
		urgcnode, remove, err := findURGCNode(ctx, *program)
		if err != nil {
			return err
		}
		defer remove()
		d := script{mesh: mesh, cfg: cfg, svg: *svg, group: group{mesh: cmd.Flag("name").Value.String(), urgcnode: urgcnode}}
		return d.run(ctx)
	})
}

type script struct {
	mesh  emulator.Handle
	cfg   deflect.Config
	svg   string
	group group
	began time.Time
}

func (d *script) say(format string, args ...any) {
	fmt.Printf("%5.1f s  %s\n", time.Since(d.began).Seconds(), fmt.Sprintf(format, args...))
}

func (d *script) run(ctx context.Context) error {
	d.began = time.Now()
	life, down := context.WithCancel(ctx)
	defer down()
	ready, ended := make(chan struct{}), make(chan error, 1)
	go func() { ended <- d.mesh.Up(life, d.cfg, func() { close(ready) }) }()
	select {
	case err := <-ended:
		return err
	case <-ready:
	}
	d.say("mesh up: %s", describe(d.cfg))
	err := d.play(ctx)
	d.group.Stop()
	down()
	if failed := <-ended; failed != nil {
		return errors.Join(err, failed)
	}
	d.say("mesh down")
	return err
}

func (d *script) play(ctx context.Context) error {
	g, grid := &d.group, d.cfg.Grid
	// The members run from corner to corner, and off the diagonal where they can.
	var places []emulator.Place
	for i := range demoMembers {
		x, y := grid.XY(deflect.Node(i * (grid.Nodes() - 1) / (demoMembers - 1)))
		if grid.Height >= demoMembers && grid.Width > 3 {
			x = 3 * i % grid.Width
		}
		places = append(places, emulator.Place{X: x, Y: y})
	}
	if err := g.start(places); err != nil {
		return err
	}
	if err := g.await(ctx, "the first view", func(m *demo.Member) bool { return m.View != nil }); err != nil {
		return err
	}
	d.say("group of %d founded, on nodes %v", demoMembers, places)
	load := demoLoad * grid.Nodes()
	if err := d.mesh.SetLoad(load); err != nil {
		return err
	}
	d.say("background load of %d packets/s; each member sends %d lines", load, 2*demoLines)
	if err := g.send(ctx, demoLines, demoPace); err != nil {
		return err
	}
	stats, err := d.mesh.Stats(false)
	if err != nil {
		return err
	}
	a, b := busiestLink(stats)
	if err := d.mesh.Cut(a, b); err != nil {
		return err
	}
	d.say("cut the link between the two busiest neighbors, %v and %v", a, b)
	if err := g.send(ctx, demoLines, demoPace); err != nil {
		return err
	}
	const all = 2 * demoLines * demoMembers
	if err := g.await(ctx, "the messages", func(m *demo.Member) bool { return m.HasAllOf(g.Members) }); err != nil {
		return err
	}
	if err := demo.Check(g.Logs()); err != nil {
		return fmt.Errorf("THE ORDER IS BROKEN: %w", err)
	}
	d.say("order checked: all %d members delivered the same %d messages in the same order", demoMembers, all)
	if stats, err = d.mesh.Stats(false); err != nil {
		return err
	}
	fmt.Printf("\n%v\n", stats)
	return writeHeatMap(d.svg, stats)
}

func busiestLink(s *emulator.Stats) (a, b emulator.Place) {
	grid, most := deflect.Grid{Width: s.Width, Height: s.Height}, uint64(0)
	for i, n := range s.Nodes {
		for p := range deflect.Ports {
			if j, ok := grid.Neighbor(deflect.Node(i), p); ok && n.Forwarded+s.Nodes[j].Forwarded >= most {
				a, b, most = n.Place, s.Nodes[j].Place, n.Forwarded+s.Nodes[j].Forwarded
			}
		}
	}
	return a, b
}
