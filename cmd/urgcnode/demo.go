package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/internal/cli/agree"
	"github.com/urgc/urgc/internal/cli/demo"
	"github.com/urgc/urgc/internal/net/link"
)

const (
	demoMinMembers = 3 // The fewest that keep a majority through a crash.
	demoMaxMembers = 25
	demoBatch      = 200 // Messages from each member in each round.
	demoRounds     = 3   // Before the crash, during it and after it.
	demoTimeout    = time.Minute
)

func demoCommand() *cobra.Command {
	var members, sites int
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run a group on this machine, crash a member and check the order",
		Long: `Start a group of member processes on the loopback interface, let all of them
send, kill one in mid-flow, and check that the rest deliver one order with
nothing missing. It needs no root and no set-up, and exits 0 only if the check
passes.

With --sites it runs a tree of such groups instead: it sends on channels within
and across the sites, cuts a link, and kills the member that holds one.`,
		Example: "  urgcnode demo\n  urgcnode demo --members 9\n  urgcnode demo --sites 3",
		Args:    noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if sites > 1 && !cmd.Flags().Changed("members") {
				members = demoMinMembers
			}
			if sites < 1 || sites > demoMaxSites {
				return usagef("--sites %d: choose from 1, which is a plain group, to %d", sites, demoMaxSites)
			} else if sites > 1 && members > demoMaxMembers/sites {
				return usagef("--sites %d and --members %d: the demo runs at most %d members in all", sites, members, demoMaxMembers)
			}
			if members < demoMinMembers || members > demoMaxMembers {
				return usagef("--members %d: choose from %d, the fewest that survive a crash, to %d", members, demoMinMembers, demoMaxMembers)
			}
			if err := link.CheckCipher(); err != nil {
				return usageError{err}
			}
			ctx, stop := untilStopped(cmd.Context())
			defer stop()
			ctx, cancel := context.WithTimeoutCause(ctx, demoTimeout, fmt.Errorf("gave up after %v", demoTimeout))
			defer cancel()

			if sites > 1 {
				return playTreeDemo(ctx, cmd.OutOrStdout(), sites, members)
			}
			group, err := startDemoGroup(ctx, members, demoExtras{})
			if err != nil {
				return err
			}
			d := demoScript{group, cmd.OutOrStdout()}
			return errors.Join(d.play(ctx), group.stop())
		},
	}
	cmd.Flags().IntVar(&members, "members", 5, fmt.Sprintf("how many members to run, from %d to %d", demoMinMembers, demoMaxMembers))
	cmd.Flags().IntVar(&sites, "sites", 1, fmt.Sprintf("run a tree of this many sites, up to %d, each of 3 members unless --members is given", demoMaxSites))
	return cmd
}

// demoScript tells what it does to the group.
type demoScript struct {
	*demoGroup
	out io.Writer
}

func (d demoScript) sayf(format string, args ...any) { _, _ = fmt.Fprintf(d.out, format+"\n", args...) }

func (d demoScript) play(ctx context.Context) error {
	all := d.Members
	rest, victim := all[:len(all)-1], all[len(all)-1]

	d.sayf("1. Starting %d member processes, a to %s, on %s (multicast %s, encrypted).", len(all), victim.Name, d.iface, d.address)
	if err := d.Await(ctx, "the first view", all, func(m *demo.Member) bool { return m.View != nil }); err != nil {
		return err
	}
	d.sayf("   They founded the group: %s", strings.Join(victim.View, " "))

	d.sayf("\n2. All send at once, %d messages each.", demoBatch)
	sendRound(all)
	if err := d.awaitMessages(ctx, all); err != nil {
		return err
	}
	d.sayf("   Every member delivered all %d.", demoBatch*len(all))

	d.sayf("\n3. All send again, and %s is killed in mid-flow.", victim.Name)
	sendRound(all)
	if err := victim.Kill(); err != nil {
		return err
	}
	killed := time.Now()
	sendRound(rest)
	if err := d.awaitMessages(ctx, rest); err != nil {
		return err
	}
	d.sayf("   The rest carried on: %d new messages were delivered within %v of the kill.",
		demoBatch*len(rest), time.Since(killed).Round(time.Millisecond))

	d.sayf("\n4. Waiting for them to give up on %s.", victim.Name)
	if err := d.Await(ctx, "a view without "+victim.Name, rest, func(m *demo.Member) bool {
		return !slices.Contains(m.View, victim.Name) && victim.Ended
	}); err != nil {
		return err
	}
	d.sayf("   %v after the kill the group is: %s", time.Since(killed).Round(100*time.Millisecond), strings.Join(rest[0].View, " "))

	d.sayf("\n5. Comparing what each member delivered.\n\n   member  events  SHA-256 of them all")
	for _, m := range all {
		note := ""
		if m == victim {
			note = "  (killed)"
		}
		d.sayf("   %-6s  %6d  %.8x%s", m.Name, len(m.Log), digest(m.Log), note)
	}
	if err := judgeDemo(d.Logs(), victim.Name, demoRounds*demoBatch); err != nil {
		return fmt.Errorf("the check failed: %w", err)
	}
	d.sayf("\nOK: the %d survivors delivered the same %d events in the same order, with nothing\nmissing, and the %d that %s delivered are the start of that order.",
		len(rest), len(rest[0].Log), len(victim.Log), victim.Name)
	return nil
}

func (d demoScript) awaitMessages(ctx context.Context, members []*demo.Member) error {
	return d.Await(ctx, "the messages", members, func(m *demo.Member) bool { return m.HasAllOf(members) })
}

// sendRound goes round the members line by line, so that they really compete.
func sendRound(members []*demo.Member) {
	for range demoBatch {
		demo.SendEach(members)
	}
}

func digest(log []agree.Event) []byte {
	h := sha256.New()
	for _, e := range log {
		_, _ = fmt.Fprintf(h, "%d %q %q %q\n", e.Order, e.View, e.Sender, e.Data)
	}
	return h.Sum(nil)
}

// judgeDemo adds to demo.Check what only the demo knows: every member was a
// founder, and each but the victim sent `sent` numbered messages and survived.
func judgeDemo(logs map[string][]agree.Event, victim string, sent int) error {
	if err := demo.Check(logs); err != nil {
		return err
	}
	longest := 0
	for _, log := range logs {
		longest = max(longest, len(log))
	}
	for name, log := range logs {
		if len(log) == 0 || log[0].Order != 1 {
			return fmt.Errorf("%s missed the first event", name)
		}
		if name == victim {
			continue
		}
		if len(log) < longest {
			return fmt.Errorf("%s delivered only %d of %d events", name, len(log), longest)
		}
		heard := make(map[string]int)
		for _, e := range log {
			heard[e.Sender]++
		}
		for sender := range logs {
			if sender != victim && heard[sender] != sent {
				return fmt.Errorf("%s delivered %d of the %d messages from %s", name, heard[sender], sent, sender)
			}
		}
	}
	return nil
}
