package uic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/net/seed"
	"github.com/urgc/urgc/internal/net/udp"
	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/uic/transport"
)

const (
	defaultSessionTimeout = 10 * time.Second
	minSessionTimeout     = time.Second
	maxSessionTimeout     = 24 * time.Hour
	resolverPause         = 250 * time.Millisecond
	// slowSeedGrace is how long Dial waits for more seeds once it has one. The rest
	// are looked up again if nobody answers.
	slowSeedGrace = 250 * time.Millisecond
)

// ClientConfig sets up a client. Either Key or Insecure is required.
type ClientConfig struct {
	// Name is the Sender of this client's messages. It need not be unique. The
	// default is "client".
	Name string

	// Key, Insecure, Cluster and Group must be those of the members.
	Key      Key
	Insecure bool
	Cluster  string
	Group    netip.AddrPort
	// AcceptKeys are up to three more keys that open datagrams. See Member.SetKeys.
	AcceptKeys []Key
	// Seeds are members to ask besides the multicast group, as "host:port". One
	// that answers is enough: it tells the client of the others.
	Seeds []string
	// Interface names the network interface. The default is one that leads to a
	// seed, or else the most suitable one. Each seed is reached by its own route.
	Interface string
	// MTU is as in Config.
	MTU int
	// Transport replaces UDP, and with it Group, Interface and MTU. The client closes
	// it, also if Dial gives up waiting.
	Transport transport.Transport

	// SessionTimeout is how long the group keeps the session of a client that it
	// does not hear. More survives longer pauses; less frees a dead client's
	// turns in queues sooner. It is from 1 s to 24 h, and the default is 10 s.
	SessionTimeout time.Duration

	// Logger is told of changes to the host's network. The default is to log nothing.
	Logger *slog.Logger
}

// Dial returns a client once a member with a majority has answered. The context
// bounds only that wait.
func Dial(ctx context.Context, cfg ClientConfig) (*Client, error) {
	shared, err := Config{
		Name: cmp.Or(cfg.Name, "client"), Key: cfg.Key, AcceptKeys: cfg.AcceptKeys, Insecure: cfg.Insecure, Cluster: cfg.Cluster,
		Group: cfg.Group, Interface: cfg.Interface, MTU: cfg.MTU, Transport: cfg.Transport,
	}.settle()
	if err != nil {
		return nil, err
	}
	cfg.Name, cfg.Cluster, cfg.Seeds = shared.Name, shared.Cluster, slices.Clone(cfg.Seeds)
	if cfg.SessionTimeout = cmp.Or(cfg.SessionTimeout, defaultSessionTimeout); cfg.SessionTimeout < minSessionTimeout || cfg.SessionTimeout > maxSessionTimeout {
		return nil, badConfig(fmt.Sprintf("a session timeout of %v is out of range: choose from 1s to 24h", cfg.SessionTimeout))
	}
	seeds, err := awaitSeeds(ctx, cfg.Seeds)
	if err != nil {
		return nil, err
	}
	if cfg.Transport == nil && !cfg.Group.IsValid() && hasBothVersions(seeds) {
		return cfg.dialEither(ctx, seeds)
	}
	return cfg.dial(ctx, seeds)
}

func (c *ClientConfig) dial(ctx context.Context, seeds []netip.AddrPort) (*Client, error) {
	t, err := c.openTransport(seeds)
	if err != nil {
		return nil, err
	}
	d, machine := newClientDriver(t), newClientMachine(c, t, hostOf(t).aim(seeds))
	client := &Client{handle: clientHandle{d, machine.entity, machine.advice(hostOf(t))}, machine: machine, insecure: c.Insecure}
	if d.start(machine); len(seeds) != 0 {
		d.workers.Go(func() { machine.watchSeeds(d, c.Seeds) })
	}
	machine.followHost(d, c.Logger)
	if d.do(func() { err = client.handle.await(ctx, machine.entity.Found) }); err != nil {
		_ = client.Close() // the error below says more
		return nil, fmt.Errorf("cannot find the group: %w", err)
	}
	return client, nil
}

// awaitSeeds waits out a resolver that cannot be reached, as on a host whose network
// is not up yet. One that says that there is no such name is believed.
func awaitSeeds(ctx context.Context, texts []string) ([]netip.AddrPort, error) {
	for {
		addrs, err := lookUpSeeds(ctx, texts, slowSeedGrace)
		if failed, ok := errors.AsType[*net.DNSError](err); !ok || failed.IsNotFound {
			return addrs, err
		}
		if !wake.After(ctx.Done(), resolverPause) {
			return nil, fmt.Errorf("%w: %w", context.Cause(ctx), err)
		}
	}
}

// lookUpSeeds fails if a seed is badly written, or if none has an address.
func lookUpSeeds(ctx context.Context, texts []string, grace time.Duration) ([]netip.AddrPort, error) {
	seeds, err := seed.Parse(texts)
	if err != nil {
		return nil, badConfig(err.Error())
	}
	addrs, err := seed.ResolveAll(ctx, seeds, net.DefaultResolver.LookupNetIP, grace)
	if len(addrs) == 0 && err != nil {
		return nil, fmt.Errorf("no seed has an address: %w", err)
	}
	return addrs, nil
}

func (c *ClientConfig) openTransport(seeds []netip.AddrPort) (transport.Transport, error) {
	t := c.Transport
	if t == nil {
		group := c.Group
		if !group.IsValid() {
			group = udp.DefaultGroup(len(seeds) != 0 && !slices.ContainsFunc(seeds, func(a netip.AddrPort) bool { return a.Addr().Is4() }))
		}
		if len(seeds) != 0 && !slices.ContainsFunc(seeds, func(a netip.AddrPort) bool { return a.Addr().Is4() == group.Addr().Is4() }) {
			return nil, badConfig(fmt.Sprintf("no seed has the IP version of the group %v: change one or the other", group))
		}
		var err error
		if t, err = openUDP(udp.Config{Group: group, Interface: c.Interface, MTU: c.MTU, Client: true, Seeded: len(c.Seeds) != 0, Seeds: seeds}); err != nil {
			return nil, err
		}
	}
	return (&Config{Transport: t}).openTransport()
}
