//go:build linux

package harness

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/urgc/urgc/bench/internal/crowd"
	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/bench/internal/worker"
	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/uic"
)

// crowds are the loads of the clients scenario. The last is an overload.
var crowds = []report.Crowd{{Clients: 1, Depth: 1}, {Clients: 1, Depth: 512}, {Clients: 1000, Depth: 1}, {Clients: 1000, Depth: 64}}

// askCrowd gives an order to the clients, which share one process on the LAN's
// last host.
type askCrowd func(crowd.Op) (crowd.Status, error)

// clients saturates the group from outside, each client in a closed loop.
func (g *group) clients(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*g.Length+4*patience)
	defer cancel()
	ask, end, err := g.startCrowd(ctx, crowd.Setup{Clients: g.Clients, Depth: g.Depth, Size: g.Size, FirstSender: g.Members})
	if err != nil {
		return err
	}
	defer end()
	if err := g.measureCrowd(ctx, ask); err != nil {
		return err
	}
	last, err := ask(crowd.OpStop)
	if err != nil {
		return err
	}
	var confirmed uint64
	for _, n := range last.Confirmed {
		confirmed += n
	}
	// The check that ends every run finds any request out of its client's order.
	return g.await(ctx, fmt.Sprintf("exactly the %d confirmed requests", confirmed), func(all []worker.Status) bool {
		return every(all, func(s worker.Status) bool { return s.Log.Messages == confirmed })
	})
}

func (g *group) startCrowd(ctx context.Context, setup crowd.Setup) (ask askCrowd, end func(), err error) {
	start := g.startOwnCrowd
	if g.system.clients != "" {
		start = g.startPeerCrowd
	}
	unchecked, end, err := start(ctx, setup)
	return func(op crowd.Op) (crowd.Status, error) {
		s, err := unchecked(op)
		if err == nil && s.Error != "" {
			err = fmt.Errorf("a client failed: %s", s.Error)
		}
		return s, err
	}, end, err
}

// startOwnCrowd runs urgc's clients in the harness's own process.
func (g *group) startOwnCrowd(ctx context.Context, setup crowd.Setup) (ask askCrowd, end func(), err error) {
	dial := g.dialer(func(client *uic.Client) crowd.Client { return urgcClient{client} })
	if setup.Jobs {
		dial = crowd.Jobs(g.dialJobs)
	}
	c, err := g.dialCrowd(ctx, setup, dial)
	if err != nil {
		return nil, nil, err
	}
	return func(op crowd.Op) (crowd.Status, error) { return c.Do(op), nil }, c.Close, nil
}

func (g *group) dialer(wrap func(*uic.Client) crowd.Client) crowd.Dialer {
	return func(ctx context.Context, _ crowd.Setup) (crowd.Client, error) {
		client, err := uic.Dial(ctx, uic.ClientConfig{Key: g.key, Interface: lab.Interface})
		return wrap(client), err
	}
}

func (g *group) dialCrowd(ctx context.Context, setup crowd.Setup, dial crowd.Dialer) (c *crowd.Crowd, err error) {
	err = g.lan.Hosts[g.Members].Do(func() (err error) {
		c, err = crowd.Start(ctx, setup, dial)
		return err
	})
	return c, err
}

// startPeerCrowd runs a peer's clients in the peers' program, which alone has
// their library.
func (g *group) startPeerCrowd(ctx context.Context, setup crowd.Setup) (ask askCrowd, end func(), err error) {
	leader, err := g.leader()
	if err != nil {
		return nil, nil, err
	}
	setup.Leader = g.lan.Hosts[cmp.Or(leader, g.all[0]).index].IPv4
	for _, host := range g.lan.Hosts[:g.Members] {
		setup.Addrs = append(setup.Addrs, host.IPv4)
	}
	p, err := startProcess(ctx, g.lan.Hosts[g.Members], append(slices.Clone(g.programs.Peers), g.system.clients), false)
	if err != nil {
		return nil, nil, err
	}
	commands := json.NewEncoder(p.commands)
	if err := commands.Encode(setup); err != nil {
		p.kill()
		return nil, nil, err
	}
	return func(op crowd.Op) (s crowd.Status, err error) {
		if err = errors.Join(commands.Encode(op), p.pipe.SetReadDeadline(time.Now().Add(patience))); err == nil {
			err = p.answers.Decode(&s)
		}
		if err != nil {
			p.kill()
			err = fmt.Errorf("the clients did not answer %q: %w\n%s", op, err, &p.stderr)
		}
		return s, err
	}, p.kill, nil
}

func (g *group) measureCrowd(ctx context.Context, ask askCrowd) error {
	var errCrowd error
	err := g.await(ctx, "every client to be served", func([]worker.Status) bool {
		var s crowd.Status
		s, errCrowd = ask(crowd.OpPoll)
		return errCrowd != nil || slices.Min(s.Confirmed) > 0
	})
	if err := errors.Join(err, errCrowd); err != nil {
		return err
	}
	if err := g.warmUp(ctx, g.living); err != nil {
		return err
	}
	before, err := ask(crowd.OpMark)
	if err != nil {
		return err
	}
	if err := sleep(ctx, g.Length); err != nil {
		return err
	}
	// An overloaded system may answer in lumps, and a rate of 0 would only say
	// that the run fell between two.
	err = g.await(ctx, "a confirmation", func(all []worker.Status) bool {
		var s crowd.Status
		s, errCrowd = ask(crowd.OpPoll)
		return errCrowd != nil || !slices.Equal(s.Confirmed, before.Confirmed) && every(all, func(s worker.Status) bool { return s.First.At != 0 })
	})
	if err := errors.Join(err, errCrowd); err != nil {
		return err
	}
	all, err := interval(ctx, g.living, 0)
	if err != nil {
		return err
	}
	after, err := ask(crowd.OpMark)
	if err != nil {
		return err
	}
	served, latency, total := after.Confirmed, hdrhistogram.Import(after.Latency), uint64(0)
	for i := range served {
		served[i] -= before.Confirmed[i]
		total += served[i]
	}
	g.recordRates(all)
	m := g.run.Metrics
	m[report.P50], m[report.P99] = worker.Microseconds(latency, 50), worker.Microseconds(latency, 99)
	m[report.LeastShare] = float64(slices.Min(served)) * float64(len(served)) / float64(max(total, 1))
	return nil
}

type urgcClient struct{ *uic.Client }

func (c urgcClient) Request(ctx context.Context, data []byte) error {
	_, err := c.Client.Request(ctx, uic.Message{Data: data})
	return err
}

func (c urgcClient) Submit(ctx context.Context, data []byte) (crowd.Call, error) {
	call, err := c.Client.Submit(ctx, uic.Message{Data: data})
	return urgcCall{call}, err
}

type urgcCall struct{ call *uic.Call }

func (c urgcCall) Await(ctx context.Context) error {
	_, err := c.call.Await(ctx)
	return err
}
