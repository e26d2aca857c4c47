package lab

import (
	"errors"
	"fmt"
	"slices"
)

// faults is what a host drops on arrival. Dropping at the receiver keeps the
// sender unaware, as on a real network, and lets one multicast reach some hosts
// and not others. Address resolution and ICMPv6 always pass, so a healed LAN
// works at once.
type faults struct {
	loss   float64
	deafTo []*Host

	noMulticastFrom, noUnicastFrom []*Host

	// filtered says that the host has a filter. One that never had a fault has
	// none, and so pays nothing for it in a benchmark.
	filtered bool
}

// Drops counts the packets that faults have dropped since the LAN was built.
type Drops struct {
	// Lost were dropped at random.
	Lost uint64
	// Blocked were dropped by a partition.
	Blocked uint64
}

// SetLoss makes every host lose this share, from 0 to 1, of what arrives, each
// on its own. See [Host.SetLoss].
func (l *LAN) SetLoss(share float64) error {
	for _, h := range l.Hosts {
		if err := h.SetLoss(share); err != nil {
			return err
		}
	}
	return nil
}

// SetLoss makes the host lose this share, from 0 to 1, of the packets that
// arrive. Any loss turns the LAN's offloads off, or else one drop would take a
// whole run of datagrams.
func (h *Host) SetLoss(share float64) error {
	if !(share >= 0 && share <= 1) {
		return fmt.Errorf("loss is a share from 0 to 1, not %v", share)
	}
	return h.lan.locked(func() error {
		if share > 0 {
			if err := h.lan.setOffloads(false); err != nil {
				return err
			}
		}
		h.faults.loss = share
		return h.applyFaults()
	})
}

// Block drops everything that one host sends to another, multicast included.
// The way back stays open.
func (l *LAN) Block(from, to *Host) error {
	return l.locked(func() error { return l.block([]*Host{from}, []*Host{to}) })
}

// Partition blocks both ways between each host of a and each host of b.
func (l *LAN) Partition(a, b []*Host) error {
	return l.locked(func() error {
		if err := l.block(a, b); err != nil {
			return err
		}
		return l.block(b, a)
	})
}

func (l *LAN) block(senders, receivers []*Host) error {
	for _, h := range slices.Concat(senders, receivers) {
		if !slices.Contains(l.Hosts, h) {
			return fmt.Errorf("%v is not on this LAN", h)
		}
		if slices.Contains(senders, h) && slices.Contains(receivers, h) {
			return fmt.Errorf("%v is on both sides of the partition", h)
		}
	}
	for _, to := range receivers {
		for _, from := range senders {
			if !slices.Contains(to.faults.deafTo, from) {
				to.faults.deafTo = append(to.faults.deafTo, from)
			}
		}
		if err := to.applyFaults(); err != nil {
			return err
		}
	}
	return nil
}

// Heal undoes every Block and Partition. Random loss stays.
func (l *LAN) Heal() error {
	return l.locked(func() (err error) {
		for _, h := range l.Hosts {
			h.faults.deafTo, h.faults.noMulticastFrom, h.faults.noUnicastFrom = nil, nil, nil
			err = errors.Join(err, h.applyFaults())
		}
		return err
	})
}

// Drops adds up the drops of all hosts.
func (l *LAN) Drops() (Drops, error) {
	var sum Drops
	for _, h := range l.Hosts {
		d, err := h.Drops()
		if err != nil {
			return Drops{}, err
		}
		sum.Lost += d.Lost
		sum.Blocked += d.Blocked
	}
	return sum, nil
}

// Drops counts the packets that were dropped on their way into this host.
func (h *Host) Drops() (Drops, error) {
	var d Drops
	err := h.lan.locked(func() (err error) {
		if h.faults.filtered {
			d, err = h.ns.drops()
		}
		return err
	})
	return d, err
}

func (h *Host) applyFaults() error {
	if !h.faults.filtered && h.faults.loss == 0 && len(h.faults.deafTo)+len(h.faults.noMulticastFrom)+len(h.faults.noUnicastFrom) == 0 {
		return nil
	}
	if err := h.ns.filter(h.faults); err != nil {
		return fmt.Errorf("set the faults of %v (the kernel needs nftables with the netdev family and numgen): %w", h, err)
	}
	h.faults.filtered = true
	return nil
}
