package doctor

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/net/seed"
	"github.com/urgc/urgc/internal/net/udp"
	"github.com/urgc/urgc/internal/test/lab/labtest"
	"github.com/urgc/urgc/uic/transport"
)

// The kernel's limit belongs to the whole machine, so the test asks for little.
func TestSmallSocketBuffersAreNamedWithTheirCure(t *testing.T) {
	var found []Finding
	require.NoError(t, labtest.New(t, 1).Hosts[0].Do(func() error {
		found = Run(t.Context(), Config{Name: "a", Cluster: "c", Network: udp.Config{
			Group: udp.DefaultGroup(false), SocketBuffer: 64 << 10, Logger: slog.New(slog.DiscardHandler),
		}})
		return nil
	}))
	buffers := found[slices.IndexFunc(found, func(f Finding) bool { return f.Topic == "socket buffers" })]
	assert.Equal(t, Warning, buffers.Verdict)
	assert.Contains(t, buffers.Fact, "only 64 KiB")
	assert.Contains(t, buffers.Cure, "sysctl -w net.core.rmem_max=")
}

// memory is a host on an in-memory network, which never changes.
type memory struct {
	*transport.Endpoint
	seeds []netip.AddrPort
}

func (m *memory) Site() udp.Site               { return udp.Site{Addr: m.Info().Addr} }
func (*memory) Changes() <-chan udp.Change     { return nil }
func (m *memory) Aim(seeds []netip.AddrPort)   { m.seeds = seeds }
func (m *memory) Seeds() []netip.AddrPort      { return slices.Clone(m.seeds) }
func (m *memory) IsLocal(addr netip.Addr) bool { return addr == m.Info().Addr.Addr() }

// problemsOn runs a doctor named a on an in-memory network, where no name resolves.
func problemsOn(t *testing.T, end *transport.Endpoint, seeds ...seed.Seed) (facts []string) {
	lookup := func(context.Context, string, string) ([]netip.Addr, error) { return nil, errors.New("no such host") }
	for _, f := range examine(t.Context(), Config{Name: "a", Cluster: "c", Seeds: seeds, Wait: time.Second}, &memory{Endpoint: end}, lookup) {
		if f.Verdict == Problem {
			facts = append(facts, f.Topic+": "+f.Fact)
		}
	}
	return facts
}

func TestTwoHostsWithOneName(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := transport.NewNetwork(transport.NetworkOptions{})
		first, second, atSecond := network.Attach(), network.Attach(), make(chan []string)
		go func() { atSecond <- problemsOn(t, second) }()
		assert.Equal(t, []string{"name: a (127.0.0.2) has this host's name"}, problemsOn(t, first))
		assert.Equal(t, []string{"name: a (127.0.0.1) has this host's name"}, <-atSecond)
	})
}

func TestASeedThatDoesNotResolve(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		seeds, err := seed.Parse([]string{"typo:7778"})
		require.NoError(t, err)
		end := transport.NewNetwork(transport.NetworkOptions{}).Attach()
		assert.Contains(t, problemsOn(t, end, seeds...), "seeds: seed typo:7778: no such host")
	})
}

func TestADoctorOfAnotherWireVersion(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := transport.NewNetwork(transport.NetworkOptions{})
		end, newer := network.Attach(), probe{maxDatagram: 1472, version: link.Version + 1, insecure: true, name: "b", cluster: "c"}
		require.NoError(t, network.Attach().Send([]transport.Packet{{Group: true, Data: newer.encode(nil)}}))
		assert.Contains(t, problemsOn(t, end), "version: b (127.0.0.2) speaks wire version 2, and this host 1")
	})
}

func TestANarrowPathIsAProblemOnlyForTheFirstRelease(t *testing.T) {
	for probing, want := range map[bool]Verdict{true: Fine, false: Problem} {
		e := exam{network: &memory{Endpoint: transport.NewNetwork(transport.NetworkOptions{}).Attach()}}
		var f findings
		e.judgeSize(&f, &peer{probe: probe{probing: probing}, told: report{largest: 1000}})
		assert.Equal(t, want, f[0].Verdict)
		assert.Equal(t, !probing, strings.Contains(f[0].Cure, "--mtu 1000"))
	}
}

func FuzzProbe(f *testing.F) {
	long := strings.Repeat("n", 64)
	f.Add((&probe{maxDatagram: 1472, name: "a", cluster: "c"}).encode(nil))
	f.Add((&probe{from: 7, maxDatagram: 9000, name: long, cluster: long, reports: make([]report, maxPeers)}).encode([]byte("key")))
	f.Fuzz(func(t *testing.T, datagram []byte) {
		if p, ok := decode(datagram); ok {
			encoded := p.encode([]byte("one"))
			again, _ := decode(encoded)
			require.Equal(t, p, again)
			require.True(t, signed([]byte("one"), encoded))
			require.False(t, signed([]byte("two"), encoded))
		}
	})
}
