package uic

import (
	"context"
	"fmt"
	"net"
	"net/netip"

	"github.com/urgc/urgc/internal/net/seed"
)

// network is what the loop knows of its surroundings, across lives.
type network struct {
	keys    [][32]byte // the first seals
	seeds   []netip.AddrPort
	seedErr error
}

// watchSeeds keeps the link's seeds resolved until the member stops.
func (l *loop) watchSeeds() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		select {
		case <-l.done:
			cancel()
		case <-ctx.Done():
		}
	}()
	seeds, _ := seed.Parse(l.cfg.Seeds) // Open has checked them
	seed.Watch(ctx, seeds, l.transport.Info().Addr.Addr(), net.DefaultResolver.LookupNetIP, func(addrs []netip.AddrPort, err error) {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.net.seeds, l.net.seedErr = addrs, err
		l.life.link.SetSeeds(addrs)
	})
}

// lookAtNetwork logs each change between multicast and unicast once, and seeds
// that do not work.
func (m *monitor) lookAtNetwork(status *Status) {
	l := m.loop
	var to, from []string
	l.mu.Lock()
	seedErr, silent := l.net.seedErr, l.life.link.SilentSeeds()
	for _, member := range l.life.entity.Audience() {
		reach := l.life.link.Reach(member.ID)
		if !reach.To {
			to = append(to, member.Name)
		}
		if !reach.From {
			from = append(from, member.Name)
		}
	}
	l.mu.Unlock()

	if seedErr != nil && m.due("seed", "") {
		m.log.Warn("cannot resolve a seed, and will keep trying", "reason", seedErr)
	}
	if len(silent) != 0 && len(status.View.Members) == 0 && m.due("silent", "") {
		m.log.Warn("no member answers at these seeds: check that one listens there, and the firewalls", "seeds", fmt.Sprint(silent))
	}
	switch outage := len(to)+len(from) != 0; {
	case l.cfg.NoMulticast || !status.Majority || outage == m.outage:
	case outage:
		m.outage = true
		m.log.Warn("multicast does not get through, so using unicast: 'urgcnode doctor' says why", "to", to, "from", from)
	default:
		m.outage = false
		m.log.Info("multicast reaches every member again")
	}
}
