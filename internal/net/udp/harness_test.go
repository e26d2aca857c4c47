package udp

import (
	"bytes"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/lab/labtest"
	"github.com/urgc/urgc/uic/transport"
)

const patience = 20 * time.Second

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// network is where a test opens its members: loopback, or the hosts of a LAN.
type network struct {
	config Config
	lan    *lab.LAN
}

func onLoopback(tb testing.TB, portable bool) network {
	interfaces, err := net.Interfaces()
	require.NoError(tb, err)
	at := slices.IndexFunc(interfaces, func(in net.Interface) bool { return in.Flags&net.FlagLoopback != 0 })
	require.NotEqual(tb, -1, at, "no loopback interface")
	// A random group keeps test runs that share the machine apart.
	group := netip.AddrFrom4([4]byte{239, byte(rand.N(128)), byte(rand.N(256)), byte(rand.N(256))})
	return network{config: Config{Group: netip.AddrPortFrom(group, 17777), Interface: interfaces[at].Name, Portable: portable}}
}

func onLAN(tb testing.TB, portable bool, group string) network {
	lan := labtest.New(tb, 2)
	for _, h := range lan.Hosts {
		require.Eventually(tb, func() bool { return takesIPv6(h) }, patience, time.Millisecond)
	}
	return network{config: Config{Group: netip.MustParseAddrPort(group), Portable: portable}, lan: lan}
}

// takesIPv6 reports whether a host has local routes for both its global and its
// link-local address. Linux adds them in the background, after the addresses
// show as usable, and drops unicasts until then. These tests never resend.
func takesIPv6(h *lab.Host) bool {
	var routes []byte
	err := h.Do(func() (err error) {
		routes, err = os.ReadFile("/proc/thread-self/net/ipv6_route")
		return err
	})
	const localRouteFlags = "80200001"
	return err == nil && len(regexp.MustCompile(localRouteFlags+" +"+lab.Interface).FindAll(routes, -1)) == 2
}

func eachPath(t *testing.T, test func(t *testing.T, portable bool)) {
	t.Run("native", func(t *testing.T) { test(t, false) })
	t.Run("portable", func(t *testing.T) { test(t, true) })
}

// eachLAN runs a test on both paths with both IP versions. IPv6 groups of link
// scope are bound to an interface and wider ones are not, so both take part.
func eachLAN(t *testing.T, test func(*testing.T, network)) {
	for name, group := range map[string]string{"IPv4": "239.7.7.7:7777", "IPv6-link": "[ff12::7]:7777", "IPv6-site": "[ff15::7]:7777"} {
		t.Run(name, func(t *testing.T) {
			eachPath(t, func(t *testing.T, portable bool) {
				t.Parallel()
				test(t, onLAN(t, portable, group))
			})
		})
	}
}

func eachNetwork(t *testing.T, test func(*testing.T, network)) {
	t.Run("loopback", func(t *testing.T) {
		eachPath(t, func(t *testing.T, portable bool) { test(t, onLoopback(t, portable)) })
	})
	eachLAN(t, test)
}

// member is a transport with a record of what it heard and logged.
type member struct {
	*Transport
	tb  testing.TB
	log bytes.Buffer

	mu      sync.Mutex
	heard   []transport.Packet // one for each datagram
	packets int
}

func (n network) try(tb testing.TB, host int) (*member, error) {
	m := &member{tb: tb}
	n.config.Logger = slog.New(slog.NewTextHandler(&m.log, nil))
	open := func() (err error) {
		m.Transport, err = Open(n.config)
		if err == nil {
			tb.Cleanup(func() { assert.NoError(tb, m.Close()) })
		}
		return err
	}
	if n.lan == nil {
		return m, open()
	}
	return m, n.lan.Hosts[host].Do(open)
}

func (n network) open(tb testing.TB, host int) *member {
	m, err := n.try(tb, host)
	require.NoError(tb, err)
	return m
}

// serveWith serves until the test ends, and checks that Serve lasts until then.
func (m *member) serveWith(handle func([]transport.Packet)) *member {
	done := make(chan error, 1)
	go func() { done <- m.Serve(handle) }()
	m.tb.Cleanup(func() {
		assert.Empty(m.tb, done, "Serve ended before Close")
		assert.NoError(m.tb, m.Close())
		assert.NoError(m.tb, <-done)
	})
	return m
}

func (m *member) serve() *member {
	return m.serveWith(func(packets []transport.Packet) {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.packets += len(packets)
		for _, p := range packets {
			for d := range p.Datagrams {
				m.heard = append(m.heard, transport.Packet{Addr: p.Addr, Group: p.Group, Data: append([]byte{}, d...)})
			}
			clear(p.Data)
		}
	})
}

func (m *member) send(packets ...transport.Packet) {
	m.tb.Helper()
	require.NoError(m.tb, m.Send(packets))
}

// next waits for count datagrams and takes them.
func (m *member) next(count int) (heard []transport.Packet) {
	m.tb.Helper()
	require.Eventually(m.tb, func() bool {
		m.mu.Lock()
		defer m.mu.Unlock()
		if len(m.heard) < count {
			return false
		}
		heard, m.heard = m.heard[:count], m.heard[count:]
		return true
	}, patience, time.Millisecond, "waiting for %d datagrams", count)
	return heard
}

// expect checks that the next datagrams are those of these packets. They may
// come in any order, as the kernel can hand them over on different cores.
func (m *member) expect(from *member, packets ...transport.Packet) {
	m.tb.Helper()
	var want []transport.Packet
	for _, p := range packets {
		for d := range p.Datagrams {
			want = append(want, transport.Packet{Addr: from.Info().Addr, Group: p.Group, Data: d})
		}
	}
	got := m.next(len(want))
	byData := func(a, b transport.Packet) int { return bytes.Compare(a.Data, b.Data) }
	slices.SortFunc(want, byData)
	slices.SortFunc(got, byData)
	for i := range want {
		require.Equal(m.tb, want[i], got[i])
	}
}

func toGroup(text string) transport.Packet { return transport.Packet{Group: true, Data: []byte(text)} }

func (m *member) letter(text string) transport.Packet {
	return transport.Packet{Addr: m.Info().Addr, Data: []byte(text)}
}

// run is a multicast of random bytes.
func run(size, segment int) transport.Packet {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(rand.Uint32())
	}
	return transport.Packet{Group: true, Data: data, Segment: segment}
}
