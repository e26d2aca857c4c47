//go:build linux

package harness

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/bench/internal/worker"
	"github.com/urgc/urgc/internal/test/lab"
)

// wan lies between the two sites. Its queue holds one round trip, as a router's would.
var wan = lab.WAN{Delay: 20 * time.Millisecond, Rate: 200e6 / 8, Queue: 40 * time.Millisecond}

func inTree(s report.Scenario) bool {
	return s == report.Channel || s == report.ChannelLink || s == report.ChannelCrash
}

// formSites starts a child site and its parent, and waits until the channel has its root.
// The child's members come first. The parent's count as members only if they are in the channel.
func (g *group) formSites(ctx context.Context) (err error) {
	if g.lan, err = lab.New(2 * g.Members); err != nil {
		return err
	}
	if err := errors.Join(g.lan.SetOffloads(g.Offloads), g.lan.Split(g.Members, wan)); err != nil {
		return err
	}
	setup := worker.Setup{System: report.Site, Interface: lab.Interface, Size: g.Size, Sites: worker.Sites{Local: g.Scenario == report.Channel}}
	rand.Read(setup.Key[:])
	rand.Read(setup.Sites.Key[:])
	for _, host := range g.lan.Hosts {
		p, err := startProcess(ctx, host, g.programs.Worker, false)
		if err != nil {
			return err
		}
		g.all, setup.Addrs = append(g.all, p), append(setup.Addrs, host.IPv4)
	}
	if _, err := askEach(g.all, func(p *process) worker.Command {
		setup.Index = p.index
		return worker.Command{Op: worker.OpOpen, Setup: setup}
	}); err != nil {
		return err
	}
	if setup.Sites.Local {
		g.all, g.bystanders = g.all[:g.Members], g.all[g.Members:]
	}
	g.living = slices.Clone(g.all)
	return g.await(ctx, "the channel to have its root", func(all []worker.Status) bool {
		g.epoch = all[0].State.Epoch
		return every(all, func(s worker.Status) bool { return s.State.Ready })
	})
}

// channel saturates the child's own group, and then a channel of the same members.
func (g *group) channel(ctx context.Context) error {
	own, err := g.saturateRoute(ctx, true)
	if err != nil {
		return err
	}
	rate, err := g.saturateRoute(ctx, false)
	if err != nil {
		return err
	}
	g.run.Metrics[report.GroupRate], g.run.Metrics[report.OverGroup] = own, rate/own
	return g.pingFromChild(ctx)
}

func (g *group) saturateRoute(ctx context.Context, bypass bool) (rate float64, err error) {
	clear(g.run.Metrics)
	if _, err := ask(g.living, worker.Command{Op: worker.OpRoute, Bypass: bypass}); err != nil {
		return 0, err
	}
	if err := g.saturate(ctx, g.living); err != nil {
		return 0, err
	}
	if rate = g.run.Metrics[report.Rate]; rate == 0 {
		return 0, errors.New("nothing was delivered: give a longer --duration")
	}
	_, err = g.drain(ctx)
	return rate, err
}

// pingFromChild times messages from each of the child's members, whether or not it holds the link.
func (g *group) pingFromChild(ctx context.Context) error {
	var pings []worker.Status
	for _, p := range g.living[:g.Members] {
		all, err := g.ping(ctx, p, g.Length/time.Duration(g.Members))
		if err != nil {
			return err
		}
		own, _ := mergeLatencies(all)
		pings, g.run.Metrics[report.WorstP50] = append(pings, all...), max(g.run.Metrics[report.WorstP50], worker.Microseconds(own, 50))
	}
	return g.recordLatency(pings)
}

// channelLink sends from the child to a channel whose root is the parent.
func (g *group) channelLink(ctx context.Context) error {
	bare, err := bareRoundTrip(g.lan.Hosts[0], g.lan.Hosts[g.Members], g.Size)
	if err != nil {
		return fmt.Errorf("time the bare link: %w", err)
	}
	if err := g.pingFromChild(ctx); err != nil {
		return err
	}
	// TCP needs some round trips to open its window.
	if err := errors.Join(g.offer(g.living[:g.Members], worker.Saturate, 0), sleep(ctx, 20*wan.Delay), g.openWindows(ctx)); err != nil {
		return err
	}
	all, err := interval(ctx, g.living, g.Length)
	if err != nil {
		return err
	}
	g.recordRates(all)
	m := g.run.Metrics
	m[report.WireShare] = 100 * 1e6 * m[report.Bandwidth] / float64(wan.Rate)
	m[report.RoundTrip], m[report.OverRoundTrip] = bare, m[report.WorstP50]-bare
	return nil
}

// bareRoundTrip is the median microseconds that a TCP echo takes, at the histogram's precision.
func bareRoundTrip(from, to *lab.Host, size int) (float64, error) {
	const pings = 9
	var listener net.Listener
	if err := to.Do(func() (err error) { listener, err = net.Listen("tcp", to.IPv4.String()+":0"); return err }); err != nil {
		return 0, err
	}
	defer listener.Close()
	go func() {
		if echo, err := listener.Accept(); err == nil {
			defer echo.Close()
			_, _ = io.Copy(echo, echo) // the other end notices a failure
		}
	}()
	var conn net.Conn
	if err := from.Do(func() (err error) { conn, err = net.DialTimeout("tcp", listener.Addr().String(), patience); return err }); err != nil {
		return 0, err
	}
	defer conn.Close()
	times, data, err := worker.NewHistogram(), make([]byte, size), conn.SetDeadline(time.Now().Add(patience))
	for i := 0; i < pings && err == nil; i++ {
		start := time.Now()
		if _, err = conn.Write(data); err == nil {
			_, err = io.ReadFull(conn, data)
		}
		err = errors.Join(err, times.RecordValue(int64(time.Since(start))))
	}
	return worker.Microseconds(times, 50), err
}

// channelCrash kills the holder of the link, at the child and at the parent in turn over the repeats.
func (g *group) channelCrash(ctx context.Context) error {
	var holder *process
	if err := g.await(ctx, "a member to hold the link", func(all []worker.Status) bool {
		first := g.repeat % 2 * g.Members
		if i := slices.IndexFunc(all[first:][:g.Members], func(s worker.Status) bool { return s.State.Leader }); i >= 0 {
			holder = g.all[first+i]
		}
		return holder != nil
	}); err != nil {
		return err
	}
	// Only the child sends, so that every message needs the link.
	survivors := slices.DeleteFunc(slices.Clone(g.all), func(p *process) bool { return p == holder })
	if err := errors.Join(g.offer(survivors[:1], worker.Paced, steadyRate), g.warmUp(ctx, g.living), g.awaitTraffic(ctx)); err != nil {
		return err
	}
	if _, err := ask(g.living, worker.Command{Op: worker.OpMark, WatchPauses: true}); err != nil {
		return err
	}
	holder.kill()
	g.living, g.run.Killed = survivors, &holder.index
	// The exclusion is a second chance to pause.
	if err := g.await(ctx, "a view without the dead member", func(all []worker.Status) bool {
		return slices.ContainsFunc(all, func(s worker.Status) bool { return s.State.Epoch > g.epoch })
	}); err != nil {
		return err
	}
	if err := g.awaitTraffic(ctx); err != nil {
		return err
	}
	all, err := ask(g.living, mark)
	for _, s := range all {
		g.run.Metrics[report.Pause] = max(g.run.Metrics[report.Pause], 1e3*s.Interval.LongestPause.Seconds())
	}
	return err
}
