package uic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/net/seed"
	"github.com/urgc/urgc/internal/net/udp"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

const (
	defaultSessionTimeout = 10 * time.Second
	minSessionTimeout     = time.Second
	maxSessionTimeout     = 24 * time.Hour
	// resolveAgainAfter paces the look-ups of a client that has lost a member.
	resolveAgainAfter = 2 * time.Second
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
	// Interface names the network interface. The default is the one that leads
	// to the first seed, or else the only suitable one.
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
	seeds, err := lookUpSeeds(ctx, cfg.Seeds)
	if err != nil {
		return nil, err
	}
	t, err := cfg.openTransport(seeds)
	if err != nil {
		return nil, err
	}
	c := &Client{}
	c.loop.start(cfg, t, seeds)
	if err := c.loop.await(ctx, c.loop.entity.Found); err != nil {
		_ = c.Close() // the error below says more
		return nil, fmt.Errorf("cannot find the group: %w", err)
	}
	return c, nil
}

// lookUpSeeds fails if a seed is badly written, or if none has an address.
func lookUpSeeds(ctx context.Context, texts []string) (addrs []netip.AddrPort, err error) {
	seeds, err := seed.Parse(texts)
	if err != nil {
		return nil, badConfig(err.Error())
	}
	for _, s := range seeds {
		found, lookErr := s.Resolve(ctx, netip.Addr{}, net.DefaultResolver.LookupNetIP)
		addrs = append(addrs, found...)
		err = errors.Join(err, lookErr)
	}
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
		var toward netip.AddrPort
		if i := slices.IndexFunc(seeds, func(a netip.AddrPort) bool { return a.Addr().Is4() == group.Addr().Is4() }); i >= 0 {
			toward = seeds[i]
		} else if len(seeds) != 0 {
			return nil, badConfig(fmt.Sprintf("no seed has the IP version of the group %v: change one or the other", group))
		}
		var err error
		if t, err = udp.OpenClient(udp.Config{Group: group, Interface: c.Interface, MTU: c.MTU}, toward); errors.Is(err, udp.ErrConfig) {
			return nil, configError{err}
		} else if err != nil {
			return nil, err
		}
	}
	return (&Config{Transport: t}).openTransport()
}

// clientLoop drives a cl-entity over a transport, as loop does a member.
type clientLoop struct {
	station
	transport transport.Transport
	born      time.Time
	wake      chan struct{}
	searching chan struct{}
	quit      context.CancelFunc
	workers   sync.WaitGroup
	closeErr  error
	insecure  bool

	lock  sync.Mutex
	link  *link.Link
	seeds []netip.AddrPort
	timer *time.Timer
	armed wire.Time
}

func (l *clientLoop) start(cfg ClientConfig, t transport.Transport, seeds []netip.AddrPort) {
	l.transport, l.born, l.seeds, l.timer = t, time.Now(), seeds, time.NewTimer(0)
	l.wake, l.searching = make(chan struct{}, 1), make(chan struct{}, 1)
	var key *[32]byte
	if !cfg.Insecure {
		key = (*[32]byte)(&cfg.Key)
	}
	l.link = link.New(link.Config{
		Key: key, Cluster: cfg.Cluster, Self: random[wire.MemberID](), Run: uint32(random[uint64]()), Counter: random[uint64](),
		MaxDatagram: t.Info().MaxDatagram,
		Send:        func(packets []transport.Packet) { _ = t.Send(packets) }, // a failure is loss
	})
	if l.insecure = cfg.Insecure; !l.insecure {
		keys, _ := keyRing(cfg.Key, cfg.AcceptKeys) // Dial has checked them
		l.link.SetKeys(keys)
	}
	l.station = station{mu: &l.lock, now: func() wire.Time { return time.Since(l.born) }, step: l.stepNow}
	l.entity = engine.New(0, engine.Config{
		Name: cfg.Name, Nonce: random[wire.Nonce](), Lifetime: cfg.SessionTimeout, MaxFrame: l.link.MaxFrame(), Send: l.send,
	})
	var ctx context.Context
	ctx, l.quit = context.WithCancel(context.Background())
	l.workers.Go(l.serve)
	l.workers.Go(func() { l.run(ctx) })
	if len(seeds) != 0 {
		l.workers.Go(func() { l.resolve(ctx, cfg.Seeds) })
	}
}

func (l *clientLoop) send(to netip.AddrPort, group wire.GroupID, head, body []byte) {
	if !to.IsValid() {
		for _, addr := range l.seeds {
			l.link.SendTo(addr, group, head, body)
		}
		signal(l.searching)
	}
	l.link.SendTo(to, group, head, body)
}

// resolve keeps the seeds' addresses fresh while the client is looking for members.
func (l *clientLoop) resolve(ctx context.Context, names []string) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(resolveAgainAfter):
		}
		select {
		case <-ctx.Done():
			return
		case <-l.searching:
		}
		if seeds, err := lookUpSeeds(ctx, names); err == nil {
			l.lock.Lock()
			l.seeds = seeds
			l.lock.Unlock()
		}
	}
}

func (l *clientLoop) serve() {
	err := cmp.Or(l.transport.Serve(l.handle), errors.New("it was closed"))
	l.stop(fmt.Errorf("the transport failed: %w", err))
}

func (l *clientLoop) handle(packets []transport.Packet) {
	l.lock.Lock()
	defer l.lock.Unlock()
	now, heard := l.now(), false
	for i := range packets {
		if packets[i].Group {
			continue // a transport that cannot keep the group's traffic away
		}
		for datagram := range packets[i].Datagrams {
			if frame, ok := l.link.Open(now, packets[i].Addr, datagram); ok {
				l.entity.Receive(now, frame.From, packets[i].Addr, frame.Group, frame.Bytes)
				heard = true
			}
		}
	}
	if heard {
		l.stepNow()
	}
}

func (l *clientLoop) run(ctx context.Context) {
	for fired := false; ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case <-l.wake:
			fired = false
		case <-l.timer.C:
			fired = true
		}
		l.lock.Lock()
		if fired {
			l.armed = wire.Never
		}
		l.stepNow()
		l.lock.Unlock()
	}
	l.closeErr = l.transport.Close()
}

func (l *clientLoop) stepNow() {
	if l.err != nil {
		return
	}
	now := l.now()
	if next := l.entity.Step(now); next < l.armed {
		l.armed = next
		l.timer.Reset(next - now)
	}
	l.link.Flush()
	l.notify()
}

func (l *clientLoop) stop(cause error) {
	l.lock.Lock()
	defer l.lock.Unlock()
	if l.err == nil {
		l.halt(cause)
		l.link.Flush()
		l.timer.Stop()
		l.quit()
	}
}
