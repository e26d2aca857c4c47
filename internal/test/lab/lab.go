// Package lab builds a LAN inside one Linux machine, for tests and the
// benchmark: a network namespace for each host, joined by a bridge that has a
// namespace of its own.
//
// The namespaces have no names and nothing is added to the machine's own, so
// the kernel removes the whole LAN when the process ends, however it ends.
package lab

import (
	"errors"
	"fmt"
	"sync"
)

const (
	// Interface is the name of every host's link to the LAN.
	Interface = "eth0"
	// MaxHosts is the most hosts on one LAN.
	MaxHosts = 250

	// IPv6 turns itself off on a link with a smaller MTU.
	minMTU = 1280
	maxMTU = 65535
)

var (
	// ErrUnavailable means that this process cannot make network namespaces.
	ErrUnavailable = errors.New("network namespaces are unavailable")
	// ErrClosed is returned by a LAN, and by its hosts, after Close.
	ErrClosed = errors.New("the LAN is closed")
)

// LAN is a set of hosts on one switch. It is safe for concurrent use.
type LAN struct {
	// Hosts never changes.
	Hosts []*Host

	// mu guards everything below, and every host's namespace and faults.
	mu        sync.Mutex
	bridge    *namespace
	offloads  bool
	closed    bool
	stopRelay func()
}

// New builds a LAN with an MTU of 1500, offloads on and no faults. IPv4 and
// IPv6, unicast and multicast, work as soon as it returns.
func New(hosts int) (*LAN, error) {
	if hosts < 1 || hosts > MaxHosts {
		return nil, fmt.Errorf("a LAN takes 1 to %d hosts, not %d", MaxHosts, hosts)
	}
	l := &LAN{offloads: true}
	for i := range hosts {
		l.Hosts = append(l.Hosts, newHost(l, i))
	}
	if err := l.build(); err != nil {
		l.Close()
		return nil, fmt.Errorf("build a LAN: %w", err)
	}
	return l, nil
}

// Close kills every command that was started on a host and frees the LAN.
func (l *LAN) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return
	}
	l.closed = true
	if l.stopRelay != nil {
		l.stopRelay()
	}
	for _, h := range l.Hosts {
		if h.ns != nil {
			h.ns.close()
		}
	}
	if l.bridge != nil {
		l.bridge.close()
	}
}

// SetOffloads turns segmentation offloads on or off on every link. With them
// on, a run of datagrams crosses the LAN as one packet, which no wire does.
func (l *LAN) SetOffloads(on bool) error {
	return l.locked(func() error {
		for _, h := range l.Hosts {
			if on && h.faults.loss > 0 {
				return errors.New("offloads would make each loss hit many datagrams: set the loss to 0 first")
			}
		}
		return l.setOffloads(on)
	})
}

func (l *LAN) setOffloads(on bool) error {
	if on == l.offloads {
		return nil
	}
	for _, h := range l.Hosts {
		if err := errors.Join(h.ns.setOffloads(Interface, on), l.bridge.setOffloads(h.port(), on)); err != nil {
			return fmt.Errorf("set offloads of %v: %w", h, err)
		}
	}
	l.offloads = on
	return nil
}

// SetMTU sets the MTU of every link.
func (l *LAN) SetMTU(mtu int) error {
	if mtu < minMTU || mtu > maxMTU {
		return fmt.Errorf("the MTU must be from %d to %d, not %d", minMTU, maxMTU, mtu)
	}
	return l.locked(func() error {
		for _, h := range l.Hosts {
			if err := errors.Join(h.ns.setMTU(Interface, mtu), l.bridge.setMTU(h.port(), mtu)); err != nil {
				return fmt.Errorf("set the MTU of %v: %w", h, err)
			}
		}
		return nil
	})
}

func (l *LAN) locked(f func() error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return ErrClosed
	}
	return f()
}
