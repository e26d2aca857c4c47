package uic

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"

	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/net/seed"
	"github.com/urgc/urgc/internal/net/udp"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// host is what only a UDP transport knows: the interfaces under it. With any other
// transport it is zero, and nothing ever changes.
type host struct{ udp *udp.Transport }

func hostOf(t transport.Transport) host {
	u, _ := t.(*udp.Transport)
	return host{u}
}

func (c *Config) openUDP(seeds []seed.Seed) (transport.Transport, error) {
	config := udp.Config{
		Group: cmp.Or(c.Group, udp.DefaultGroup(c.Listen.Addr().Unmap().Is6() || seed.AreIPv6(seeds))), Interface: c.Interface, Listen: c.Listen,
		TTL: c.TTL, MTU: c.MTU, NoMulticast: c.NoMulticast, Seeded: len(seeds) != 0, Seeds: seed.Addresses(seeds), Logger: c.Logger,
	}
	if !c.Listen.IsValid() {
		config.Ports, config.LatePorts = seed.Ports(seeds)
	}
	return openUDP(config)
}

func openUDP(config udp.Config) (transport.Transport, error) {
	t, err := udp.Open(config)
	if errors.Is(err, udp.ErrConfig) {
		return nil, configError{err}
	} else if err != nil {
		return nil, err
	}
	return t, nil
}

// aim takes the seeds' addresses, and returns those to call.
func (h host) aim(seeds []netip.AddrPort) []netip.AddrPort {
	if h.udp == nil {
		return seeds
	}
	h.udp.Aim(seeds)
	return h.udp.Seeds()
}

// follow calls changed under the driver's lock for each change, until the driver stops.
func (h host) follow(d *driver, changed func(udp.Change)) {
	if h.udp == nil {
		return
	}
	for {
		select {
		case <-d.done:
			return
		case c := <-h.udp.Changes():
			d.doAndStep(func() { changed(c) })
		}
	}
}

func (h host) ready() bool { return h.udp == nil || h.udp.Site().Trouble == "" }

// listening says where, or is empty if that is not known.
func (h host) listening() string {
	if h.udp == nil {
		return ""
	}
	return h.udp.Site().String()
}

// problems gives what is wrong with the host. Its other interfaces matter only to
// a process that misses somebody.
func (h host) problems(misses bool) (found []networkProblem) {
	if h.udp == nil {
		return nil
	}
	site := h.udp.Site()
	if site.Trouble != "" {
		found = append(found, networkProblem{"this host's network is not ready", site.Trouble})
	}
	if site.Doubt != "" && misses {
		found = append(found, networkProblem{"the group may be on another interface", site.Doubt})
	}
	return found
}

// networkProblem is a fixed message, and a detail that completes it. Between them
// they give the cause and the cure.
type networkProblem struct{ message, detail string }

func (p networkProblem) String() string { return p.message + ": " + p.detail }

func strangerProblems(now wire.Time, l *link.Link) (found []networkProblem) {
	for _, kind := range [...]struct {
		why     link.Reason
		message string
	}{
		{link.OtherKey, "heard datagrams that this key does not open: give every member the same key"},
		{link.OtherMode, "heard a process that differs in insecure mode: give every member the key"},
		{link.OtherCluster, "heard a process with another cluster name: members of one group need the same"},
		{link.OtherVersion, "heard a process with another wire version: upgrade the older one"},
	} {
		if addrs := l.Strangers(now, kind.why); len(addrs) != 0 {
			found = append(found, networkProblem{kind.message, fmt.Sprint("from ", addrs)})
		}
	}
	return found
}

func logChange(log *slog.Logger, c udp.Change) {
	if c.Site.Trouble != "" {
		log.Warn("the network has changed", "change", c.What, "problem", c.Site.Trouble)
	} else {
		log.Info("the network has changed", "change", c.What, "listening", c.Site.String())
	}
}
