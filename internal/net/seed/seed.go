// Package seed parses the addresses at which a process looks for its group, and
// keeps those that are host names resolved.
package seed

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	// Max bounds the seeds, and the addresses that are taken from one name.
	Max = 64

	lookEvery = 2 * time.Second
	patience  = 5 * time.Second
)

// Seed is a host, by address or by name, and a port.
type Seed struct {
	host string
	addr netip.Addr // zero for a name
	port uint16
}

func (s Seed) String() string { return net.JoinHostPort(s.host, strconv.Itoa(int(s.port))) }

// Parse reads seeds of the form HOST:PORT.
func Parse(texts []string) ([]Seed, error) {
	if len(texts) > Max {
		return nil, fmt.Errorf("%d seeds are too many: give at most %d", len(texts), Max)
	}
	var seeds []Seed
	for _, text := range texts {
		host, digits, err := net.SplitHostPort(strings.TrimSpace(text))
		port, portErr := strconv.ParseUint(digits, 10, 16)
		addr, addrErr := netip.ParseAddr(host)
		if err != nil || portErr != nil || port == 0 || addrErr != nil && !isName(host) {
			return nil, fmt.Errorf("seed %.80q is not a host and a port: write it as 192.0.2.1:7778, [2001:db8::1]:7778 or node1:7778", text)
		}
		if addr = clean(addr); addr.IsMulticast() || addr.IsUnspecified() {
			return nil, fmt.Errorf("seed %q is not one host: give the address on which a member listens", text)
		}
		seeds = append(seeds, Seed{host, addr, uint16(port)})
	}
	return seeds, nil
}

// clean keeps a zone only where it has a meaning.
func clean(addr netip.Addr) netip.Addr {
	if addr = addr.Unmap(); addr.IsLinkLocalUnicast() {
		return addr
	}
	return addr.WithZone("")
}

func isName(host string) bool {
	const letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_."
	return host != "" && len(host) <= 253 && strings.Trim(host, letters) == ""
}

// AreIPv6 reports whether the seeds hold an IPv6 address and no IPv4 address.
func AreIPv6(seeds []Seed) bool {
	return slices.ContainsFunc(seeds, func(s Seed) bool { return s.addr.Is6() }) &&
		!slices.ContainsFunc(seeds, func(s Seed) bool { return s.addr.Is4() })
}

// Addresses are those of the seeds that need no lookup.
func Addresses(seeds []Seed) (addrs []netip.AddrPort) {
	for _, s := range seeds {
		if s.addr.IsValid() {
			addrs = append(addrs, netip.AddrPortFrom(s.addr, s.port))
		}
	}
	return addrs
}

// Ports are those on which a member should listen that was given seeds and no port of
// its own, since it may be one of the seeds itself. A seed that is written as loopback
// is more often another process on this host, so its port is among the late ones.
func Ports(seeds []Seed) (early, late []uint16) {
	for _, s := range seeds {
		ports := &early
		if s.addr.IsLoopback() || strings.EqualFold(s.host, "localhost") {
			ports = &late
		}
		if !slices.Contains(*ports, s.port) {
			*ports = append(*ports, s.port)
		}
	}
	return early, late
}

// Check refuses seeds that a socket with this address could never reach.
func Check(seeds []Seed, own netip.Addr) error {
	for _, s := range seeds {
		if s.addr.IsValid() && s.addr.Is4() != own.Is4() {
			return fmt.Errorf("seed %v and this process's address, %v, differ in IP version: use one version for the group, the seeds and the listen address", s, own)
		}
	}
	return nil
}

// Lookup is the shape of net.Resolver.LookupNetIP.
type Lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)

// Watch calls update with the seeds' addresses in own's IP version: at once with
// those that need no lookup, and then whenever the answer changes. The error says
// which names fail now; such a name keeps the addresses that it had. Calls never
// overlap. Watch returns when ctx ends, or at once if no seed is a name.
func Watch(ctx context.Context, seeds []Seed, own netip.Addr, lookup Lookup, update func([]netip.AddrPort, error)) {
	var (
		mu       sync.Mutex
		found    = make([][]netip.AddrPort, len(seeds))
		failures = make([]error, len(seeds))
		watchers sync.WaitGroup
	)
	tell := func() {
		all := slices.SortedFunc(slices.Values(slices.Concat(found...)), netip.AddrPort.Compare)
		update(slices.Compact(all), errors.Join(failures...))
	}
	for i, s := range seeds {
		if s.addr.IsValid() {
			found[i] = []netip.AddrPort{netip.AddrPortFrom(s.addr, s.port)}
		}
	}
	tell()
	for i, s := range seeds {
		if s.addr.IsValid() {
			continue
		}
		// Each name has a goroutine, so that a slow one holds up no other.
		watchers.Go(func() {
			for ctx.Err() == nil {
				addrs, err := s.Resolve(ctx, own, lookup)
				mu.Lock()
				if err != nil {
					addrs = found[i]
				}
				if ctx.Err() == nil && (!slices.Equal(addrs, found[i]) || (err == nil) != (failures[i] == nil)) {
					found[i], failures[i] = addrs, err
					tell()
				}
				mu.Unlock()
				select {
				case <-ctx.Done():
				case <-time.After(lookEvery):
				}
			}
		})
	}
	watchers.Wait()
}

// Resolve gives the seed's addresses in own's IP version, or in both if own is zero.
func (s Seed) Resolve(ctx context.Context, own netip.Addr, lookup Lookup) ([]netip.AddrPort, error) {
	if s.addr.IsValid() {
		return []netip.AddrPort{netip.AddrPortFrom(s.addr, s.port)}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	network := "ip"
	if own.Is4() {
		network = "ip4"
	} else if own.Is6() {
		network = "ip6"
	}
	ips, err := lookup(ctx, network, s.host)
	if err != nil {
		return nil, fmt.Errorf("seed %v: %w", s, s.otherVersion(ctx, own, lookup, err))
	}
	var addrs []netip.AddrPort
	for _, ip := range ips {
		// Resolvers that block a name answer with the wildcard.
		if ip = clean(ip); !ip.IsUnspecified() && !ip.IsMulticast() {
			addrs = append(addrs, netip.AddrPortFrom(ip, s.port))
		}
	}
	slices.SortFunc(addrs, netip.AddrPort.Compare)
	return addrs[:min(len(addrs), Max)], nil
}
