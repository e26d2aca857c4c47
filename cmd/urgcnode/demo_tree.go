package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/urgc/urgc/internal/cli/agree"
	"github.com/urgc/urgc/internal/cli/demo"
	"github.com/urgc/urgc/uic"
)

const (
	demoMaxSites = 7
	demoWide     = "everywhere" // the channel that spans the tree
)

// treeDemo runs a tree in which each site has up to two children, and tells what it does.
type treeDemo struct {
	out      io.Writer
	sites    []*demoSite
	entities []*demoEntity  // two for each site
	sent     map[string]int // by channel
}

func playTreeDemo(ctx context.Context, out io.Writer, sites, members int) error {
	dir, err := os.MkdirTemp("", "urgcnode-demo-")
	if err != nil {
		return fmt.Errorf("make a folder for the tree's key: %w", err)
	}
	d := &treeDemo{out: out, sent: map[string]int{}}
	err = d.install(ctx, filepath.Join(dir, "key"), sites, members)
	for _, step := range []func(context.Context) error{d.enter, d.talk, d.cut, d.crash, d.judge} {
		if err == nil {
			err = step(ctx)
		}
	}
	var closing sync.WaitGroup
	for _, e := range d.entities {
		closing.Go(func() { _ = e.stop() }) // its site ends next
	}
	closing.Wait()
	for _, s := range d.sites {
		err = errors.Join(err, s.stop())
	}
	return errors.Join(err, os.RemoveAll(dir))
}

func (d *treeDemo) sayf(format string, args ...any) { _, _ = fmt.Fprintf(d.out, format+"\n", args...) }

func (d *treeDemo) install(ctx context.Context, keyFile string, sites, members int) error {
	d.sayf("1. Starting %d sites of %d member processes each, on the loopback interface. Each site is a\n   group with its own key, and the links between them are TLS over TCP.", sites, members)
	if err := uic.WriteKeyFile(keyFile, uic.NewKey()); err != nil {
		return err
	}
	for i := range sites {
		s, parent, place := &demoSite{}, (*demoSite)(nil), "is the top"
		if i > 0 {
			parent = d.sites[(i-1)/2]
			place = "is a child of " + parent.name
		}
		d.sites = append(d.sites, s)
		if err := s.start(ctx, members, keyFile, parent); err != nil {
			return err
		}
		d.sayf("   %-5s %s", s.name, place)
	}
	return nil
}

func (d *treeDemo) enter(ctx context.Context) error {
	d.sayf("\n2. Two entities at each site enter a channel of that site, and one of them also %q.", demoWide)
	for i, s := range d.sites {
		local := fmt.Sprint("local", i)
		for _, channels := range [][]string{{local, demoWide}, {local}} {
			e, err := s.enter(ctx, fmt.Sprint("e", len(d.entities)+1), channels...)
			if err != nil {
				return err
			}
			d.entities = append(d.entities, e)
		}
	}
	return nil
}

// sendRound goes round the entities and their channels line by line, so that they really compete.
func (d *treeDemo) sendRound(ctx context.Context, entities []*demoEntity) error {
	for n := range demoBatch {
		for _, e := range entities {
			channel := e.channels[n%len(e.channels)]
			if err := e.send(ctx, channel); err != nil {
				return err
			}
			d.sent[channel]++
		}
	}
	return nil
}

// await waits until each entity has read all that was sent to its channels.
func (d *treeDemo) await(ctx context.Context, entities []*demoEntity) error {
	for _, e := range entities {
		for _, channel := range e.channels {
			if err := poll(ctx, "the messages of "+channel, func() (bool, error) {
				n, err := e.count(channel)
				return n >= d.sent[channel], err
			}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *treeDemo) show(ctx context.Context, s *demoSite) error {
	t, err := s.status(ctx, 0)
	if err != nil {
		return err
	}
	t.Listening = ""
	d.sayf("")
	for line := range strings.Lines(string(treeTables(&t, t.Problems))) {
		d.sayf("%s", strings.TrimRight("      "+line, " \n"))
	}
	return nil
}

func (d *treeDemo) talk(ctx context.Context) error {
	d.sayf("\n3. All send at once, %d messages each.", demoBatch)
	if err := errors.Join(d.sendRound(ctx, d.entities), d.await(ctx, d.entities)); err != nil {
		return err
	}
	d.sayf("   Each channel is ordered at its root. This is 'urgcnode tree' at two of the sites:")
	return errors.Join(d.show(ctx, d.sites[0]), d.show(ctx, d.sites[len(d.sites)-1]))
}

func (d *treeDemo) cut(ctx context.Context) error {
	leaf, pair := d.sites[len(d.sites)-1], d.entities[len(d.entities)-2:]
	d.sayf("\n4. Cutting the link above %s.", leaf.name)
	for _, wire := range leaf.uplink {
		wire.Cut()
	}
	if err := errors.Join(d.sendRound(ctx, pair[1:]), d.await(ctx, pair), d.sendRound(ctx, d.entities[:1])); err != nil {
		return err
	}
	heard, err := pair[0].count(demoWide)
	if err != nil {
		return err
	}
	d.sayf("   Its own channel delivered %d more messages, while %d of %q waited.", demoBatch, d.sent[demoWide]-heard, demoWide)
	for _, wire := range leaf.uplink {
		wire.Mend()
	}
	if err := d.await(ctx, d.entities); err != nil {
		return err
	}
	d.sayf("   The link is mended, and they have arrived.")
	return nil
}

func (d *treeDemo) crash(ctx context.Context) error {
	leaf, holder := d.sites[len(d.sites)-1], -1
	if err := poll(ctx, "a member to hold the link", func() (bool, error) {
		t, err := leaf.status(ctx, 0)
		if t.Parent != nil {
			holder = slices.IndexFunc(leaf.Members, func(m *demo.Member) bool { return m.Name == t.Parent.Holder })
		}
		return holder >= 0, err
	}); err != nil {
		return err
	}
	d.sayf("\n5. All send again, and member %s of %s, which holds its link, is killed in mid-flow.", leaf.Members[holder].Name, leaf.name)
	if err := errors.Join(d.sendRound(ctx, d.entities), leaf.Members[holder].Kill()); err != nil {
		return err
	}
	killed := time.Now()
	if err := errors.Join(d.sendRound(ctx, d.entities), d.await(ctx, d.entities)); err != nil {
		return err
	}
	d.sayf("   Another member took the link over: all was delivered within %v of the kill.", time.Since(killed).Round(time.Millisecond))
	return nil
}

func (d *treeDemo) judge(context.Context) error {
	d.sayf("\n6. Comparing what each entity read.\n\n   entity  site   events  channels")
	var logs []agree.Entity
	sent := 0
	for i, e := range d.entities {
		log := e.transcript()
		logs, sent = append(logs, log), sent+len(log.Sent)
		d.sayf("   %-6s  %-5s  %6d  %s", log.Name, d.sites[i/2].name, len(log.Read), strings.Join(e.channels, " "))
		if slices.ContainsFunc(log.Read, func(ev agree.ChannelEvent) bool { return ev.Type == "gap" }) {
			return fmt.Errorf("the check failed: %s had a gap", log.Name)
		}
	}
	if err := agree.CheckChannels(logs); err != nil {
		return fmt.Errorf("the check failed: %w", err)
	}
	d.sayf("\nOK: the %d messages of %d channels at %d sites fit one causal, total order, with\nnothing missing or repeated.", sent, len(d.sent), len(d.sites))
	return nil
}
