package main

import (
	"crypto/sha256"
	"encoding/hex"
	"net/netip"

	"github.com/spf13/pflag"

	"github.com/urgc/urgc/internal/net/seed"
	"github.com/urgc/urgc/internal/net/udp"
	"github.com/urgc/urgc/uic"
)

const mtuHelp = "the most `BYTES` in an IP packet (default: as many as each path is found to carry)"

// pathFlags are the flags for networks other than a plain LAN.
type pathFlags struct {
	seeds       []string
	noMulticast bool
	ttl, mtu    int
}

func (p *pathFlags) register(f *pflag.FlagSet) {
	f.StringSliceVar(&p.seeds, "seed", nil, "`HOST:PORT` at which a member listens, for when multicast does not find it; may be repeated")
	f.BoolVar(&p.noMulticast, "no-multicast", false, "use unicast alone (default: only where multicast fails)")
	f.IntVar(&p.ttl, "ttl", 1, "`HOPS` that a multicast may take; 1 crosses no router")
	f.IntVar(&p.mtu, "mtu", 0, mtuHelp)
}

func (p *pathFlags) apply(cfg *uic.Config) error {
	if p.ttl < 1 || p.ttl > 255 {
		return usagef("--ttl %d: give 1 to 255", p.ttl)
	}
	cfg.Seeds, cfg.NoMulticast, cfg.TTL, cfg.MTU = p.seeds, p.noMulticast, p.ttl, p.mtu
	return nil
}

// defaultGroup is the group's address in the IP version of the other addresses.
func (s *settings) defaultGroup() string {
	listen, _ := netip.ParseAddrPort(s.listen) // mistakes are reported later
	seeds, _ := seed.Parse(s.path.seeds)
	return udp.DefaultGroup(listen.Addr().Unmap().Is6() || seed.AreIPv6(seeds)).String()
}

// fingerprint lets an operator compare keys between hosts without showing them.
func fingerprint(k uic.Key) string {
	sum := sha256.Sum256(append([]byte("urgc fingerprint "), k[:]...))
	return hex.EncodeToString(sum[:4])
}
