package lab

import (
	"errors"
	"fmt"
	"slices"
	"time"
)

// BlockMulticast drops the multicasts that the senders send to the receivers, as
// a snooping switch does that has forgotten them. Heal undoes it.
func (l *LAN) BlockMulticast(senders, receivers []*Host) error {
	return l.blockSome(senders, receivers, func(f *faults) *[]*Host { return &f.noMulticastFrom })
}

// BlockUnicast drops the unicasts that the senders send to the receivers, as a
// firewall does that opens only the group's port. Heal undoes it.
func (l *LAN) BlockUnicast(senders, receivers []*Host) error {
	return l.blockSome(senders, receivers, func(f *faults) *[]*Host { return &f.noUnicastFrom })
}

func (l *LAN) blockSome(senders, receivers []*Host, list func(*faults) *[]*Host) error {
	return l.locked(func() (err error) {
		for _, to := range receivers {
			blocked := list(&to.faults)
			for _, from := range senders {
				if from != to && !slices.Contains(*blocked, from) {
					*blocked = append(*blocked, from)
				}
			}
			err = errors.Join(err, to.applyFaults())
		}
		return err
	})
}

// Route replaces the switch with an IPv4 router, which forwards no multicast.
// The hosts keep their addresses.
func (l *LAN) Route() error { return l.locked(l.route) }

// Delay replaces the switch with a relay in this process, which holds each frame
// for delay, give or take jitter, and so also reorders them.
func (l *LAN) Delay(delay, jitter time.Duration) error {
	if jitter < 0 || jitter > delay {
		return fmt.Errorf("a jitter of %v is not from 0 to the delay, %v", jitter, delay)
	}
	return l.locked(func() error {
		if err := l.setOffloads(false); err != nil {
			return err
		}
		return l.relay(delay, jitter)
	})
}

// Narrow lowers the MTU of the LAN's end of the host's link. The host is not
// told, and larger packets vanish as they do in a tunnel.
func (h *Host) Narrow(mtu int) error {
	return h.lan.locked(func() error {
		return errors.Join(h.lan.setOffloads(false), h.lan.bridge.setMTU(h.port(), mtu))
	})
}

// Limit bounds the bytes a second that the LAN delivers to the host, behind one
// queue that drops what would wait longer than wait.
func (h *Host) Limit(rate int, wait time.Duration) error {
	return h.lan.locked(func() error {
		return errors.Join(h.lan.setOffloads(false), h.lan.bridge.limit(h.port(), rate, wait))
	})
}
