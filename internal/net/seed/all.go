package seed

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"
)

// ResolveAll looks the seeds up side by side, in both IP versions, and keeps their
// order. Once one has an address, the others get only grace. The error says which failed.
func ResolveAll(ctx context.Context, seeds []Seed, lookup Lookup, grace time.Duration) ([]netip.AddrPort, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	found, failures := make([][]netip.AddrPort, len(seeds)), make([]error, len(seeds))
	done := make(chan int, len(seeds))
	for i, s := range seeds {
		go func() {
			found[i], failures[i] = s.Resolve(ctx, netip.Addr{}, lookup)
			done <- i
		}()
	}
	var limit *time.Timer
	for range seeds {
		if i := <-done; len(found[i]) != 0 && limit == nil {
			limit = time.AfterFunc(grace, cancel)
		}
	}
	if limit != nil {
		limit.Stop()
	}
	return slices.Concat(found...), errors.Join(failures...)
}

// otherVersion replaces "no such host" for a name that exists, with addresses that
// this process cannot use.
func (s Seed) otherVersion(ctx context.Context, own netip.Addr, lookup Lookup, cause error) error {
	var dns *net.DNSError
	var addr *net.AddrError
	if unknown := errors.As(cause, &dns) && dns.IsNotFound || errors.As(cause, &addr); !unknown || !own.IsValid() {
		return cause
	}
	ips, _ := lookup(ctx, "ip", s.host) // with no answer, the cause stands
	if len(ips) == 0 || ips[0].Unmap().Is4() == own.Is4() {
		return cause
	}
	wildcard := netip.IPv4Unspecified()
	if own.Is4() {
		wildcard = netip.IPv6Unspecified()
	}
	return fmt.Errorf("it has only addresses of the other IP version, such as %v: to use that version, listen on %v",
		ips[0].Unmap(), netip.AddrPortFrom(wildcard, s.port))
}
