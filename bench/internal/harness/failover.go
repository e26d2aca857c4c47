//go:build linux

package harness

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"time"

	"github.com/urgc/urgc/bench/internal/worker"
	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/uic"
)

// failoverWarmUp lets the group's timeouts tune themselves.
const failoverWarmUp = 500 * time.Millisecond

// Failover is one run of package primary with a client in a closed loop.
type Failover struct {
	// Replica is the command line that runs member.ServePrimary.
	Replica []string
	Members int
	Durable bool
}

// Run gives the time from kill -9 of the primary to the first reply that another has
// executed. It fails if a request was lost, or executed twice.
func (f Failover) Run(ctx context.Context) (took time.Duration, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	g := &group{}
	defer g.close()
	if err := f.form(ctx, g); err != nil {
		return 0, err
	}
	var client *uic.Client
	if err := g.lan.Hosts[f.Members].Do(func() (err error) {
		client, err = uic.Dial(ctx, uic.ClientConfig{Key: g.key, Interface: lab.Interface})
		return err
	}); err != nil {
		return 0, err
	}
	defer client.Close()

	var warm time.Time
	var victim *process
	killed := make(chan time.Time, 1)
	for sent := 1; ; sent++ {
		confirm, err := client.Request(ctx, uic.Message{})
		if err != nil {
			return 0, err
		}
		var host, count int
		if _, err := fmt.Sscan(string(confirm.Reply), &host, &count); err != nil || count != sent {
			return 0, fmt.Errorf("request %d got the reply %q", sent, confirm.Reply)
		}
		switch {
		case sent == 1:
			warm = time.Now().Add(failoverWarmUp)
		case victim == nil && time.Now().After(warm):
			victim = g.all[host]
			// Beside the loop, so that the kill finds a request at any stage.
			dead := make(chan struct{})
			go func() { killed <- time.Now(); victim.kill(); close(dead) }()
			defer func() { <-dead }()
		case victim != nil && host != victim.index:
			return time.Since(<-killed), nil
		}
	}
}

func (f Failover) form(ctx context.Context, g *group) (err error) {
	if g.lan, err = lab.New(f.Members + 1); err != nil {
		return err
	}
	rand.Read(g.key[:])
	setup := worker.Setup{Interface: lab.Interface, Key: g.key}
	if f.Durable {
		if g.dataDir, err = os.MkdirTemp("", "urgc-bench"); err != nil {
			return err
		}
		setup.DataDir = g.dataDir
	}
	for _, host := range g.lan.Hosts[:f.Members] {
		setup.Addrs = append(setup.Addrs, host.IPv4)
	}
	for _, host := range g.lan.Hosts[:f.Members] {
		p, err := startProcess(ctx, host, f.Replica, false)
		if err != nil {
			return err
		}
		g.all, setup.Index = append(g.all, p), host.Index
		if err := json.NewEncoder(p.commands).Encode(setup); err != nil {
			return err
		}
	}
	return nil
}
