package udp

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/uic/transport"
)

// change applies f to an interface of the first host.
func (n network) change(t *testing.T, name string, f func(netlink.Link) error) {
	t.Helper()
	require.NoError(t, n.lan.Hosts[0].OnLink(name, f))
}

// addSideLink gives the first host a second interface, which leads nowhere and
// has the best route to every group.
func (n network) addSideLink(t *testing.T) {
	group, own := n.config.Group.Addr(), "10.78.0.1/32"
	if group.Is6() {
		own = "fd78::1/128"
	}
	require.NoError(t, n.lan.Hosts[0].AddDeadEnd("side", own, true))
	n.change(t, "side", func(l netlink.Link) error {
		return netlink.RouteAdd(&netlink.Route{LinkIndex: l.Attrs().Index, Dst: netlink.NewIPNet(group.AsSlice()), Table: unix.RT_TABLE_LOCAL})
	})
}

// repeatUntilHeard multicasts until the kernel, which readies a link in the
// background, lets one through.
func repeatUntilHeard(from, to *member) {
	require.Eventually(from.tb, func() bool {
		_ = from.Send([]transport.Packet{toGroup("probe")})
		to.mu.Lock()
		defer to.mu.Unlock()
		return len(to.heard) > 0
	}, patience, 5*time.Millisecond)
}

func TestTheNamedInterfaceIsUsedBothWays(t *testing.T) {
	eachLAN(t, func(t *testing.T, n network) {
		n.addSideLink(t)
		_, err := n.try(t, 0)
		require.ErrorIs(t, err, ErrConfig)
		require.Regexp(t, `name one of eth0 \(.*side \(`, err.Error())

		side := n
		n.config.Interface, side.config.Interface = lab.Interface, "side"
		a, far := n.open(t, 0).serve(), n.open(t, 1).serve()
		x, y := side.open(t, 0), side.open(t, 0).serve()
		repeatUntilHeard(x, y)
		far.send(toGroup("in"))
		a.expect(far, toGroup("in"))
		a.send(toGroup("out"))
		far.expect(a, toGroup("out"))
	})
}

func TestAUnicastToTheGroupsPortIsNotHeard(t *testing.T) {
	eachLAN(t, func(t *testing.T, n network) {
		a, b := n.open(t, 0), n.open(t, 1).serve()
		stray := transport.Packet{Addr: netip.AddrPortFrom(b.Info().Addr.Addr(), n.config.Group.Port()), Data: []byte("stray")}
		a.send(stray, toGroup("meant"))
		b.expect(a, toGroup("meant"))
	})
}

func TestMembersMayListenOnTheGroupsPort(t *testing.T) {
	eachLAN(t, func(t *testing.T, n network) {
		n.config.Listen = netip.AddrPortFrom(netip.Addr{}, n.config.Group.Port())
		a, b := n.open(t, 0), n.open(t, 1).serve()
		a.send(toGroup("same port, other host"), b.letter("private"))
		b.expect(a, toGroup("same port, other host"), b.letter("private"))
	})
}

func TestLinkLocalAddressesNeedNoZone(t *testing.T) {
	eachPath(t, func(t *testing.T, portable bool) {
		n := onLAN(t, portable, "[ff12::7]:7777")
		n.change(t, lab.Interface, func(l netlink.Link) error {
			return netlink.AddrDel(l, &netlink.Addr{IPNet: &net.IPNet{IP: n.lan.Hosts[0].IPv6.AsSlice(), Mask: net.CIDRMask(64, 128)}})
		})
		a, b := n.open(t, 0).serve(), n.open(t, 1).serve()
		require.True(t, a.Info().Addr.Addr().IsLinkLocalUnicast())
		require.Empty(t, a.Info().Addr.Addr().Zone())
		a.send(toGroup("hello"))
		b.expect(a, toGroup("hello"))
		b.send(a.letter("answer"))
		a.expect(b, a.letter("answer"))
	})
}

func TestDatagramsFollowTheMTUAndAreNeverFragmented(t *testing.T) {
	eachLAN(t, func(t *testing.T, n network) {
		require.NoError(t, n.lan.SetMTU(4000))
		require.NoError(t, n.lan.SetOffloads(false))
		a, b := n.open(t, 0), n.open(t, 1).serve()
		full := a.Info().MaxDatagram
		long := run(3*full+1, full)
		a.send(long)
		b.expect(a, long)

		n.change(t, lab.Interface, func(l netlink.Link) error { return netlink.LinkSetMTU(l, 3999) })
		a.send(run(full, 0), long)
		b.expect(a, transport.Packet{Group: true, Data: long.Data[3*full:]})
		assert.NotContains(t, a.log.String(), "offload")
	})
}

func TestNetworkErrorsPass(t *testing.T) {
	eachPath(t, func(t *testing.T, portable bool) {
		n := onLAN(t, portable, "239.7.7.7:7777")
		a, b, gone := n.open(t, 0).serve(), n.open(t, 1).serve(), n.open(t, 1)
		require.NoError(t, gone.Close())
		for range 3 { // each draws a "port unreachable"
			a.send(gone.letter("anyone?"), b.letter("still here"))
			b.expect(a, b.letter("still here"))
		}

		n.change(t, lab.Interface, netlink.LinkSetDown)
		a.awaitChange("went down")
		local := transport.Packet{Addr: netip.AddrPortFrom(loopback(a.addr().Addr()), a.addr().Port()), Data: []byte("local")}
		require.ErrorIs(t, a.Send([]transport.Packet{b.letter("lost"), local}), unix.ENETUNREACH)
		assert.Equal(t, local.Data, a.next(1)[0].Data)
		n.change(t, lab.Interface, netlink.LinkSetUp)
		repeatUntilHeard(a, b)
		repeatUntilHeard(b, a)
	})
}

func TestAFullSendBufferIsLoss(t *testing.T) {
	eachPath(t, func(t *testing.T, portable bool) {
		n := onLAN(t, portable, "239.7.7.7:7777")
		n.change(t, lab.Interface, func(l netlink.Link) error {
			return netlink.QdiscAdd(&netlink.Tbf{
				QdiscAttrs: netlink.QdiscAttrs{LinkIndex: l.Attrs().Index, Parent: netlink.HANDLE_ROOT},
				Rate:       1000, Limit: 16 << 20, Buffer: netlink.Xmittime(1000, 2000),
			})
		})
		n.config.SocketBuffer = 32 << 10
		a := n.open(t, 0)
		require.Equal(t, a.Info().SendBuffer, a.SendRoom())
		// At this link's rate, waiting for room would take over a quarter of an hour.
		require.ErrorIs(t, a.Send([]transport.Packet{run(1<<20, 1000)}), unix.EAGAIN)
		assert.Less(t, a.SendRoom(), a.Info().SendBuffer/2)
	})
}

func TestMulticastsCarryTheTTL(t *testing.T) {
	eachLAN(t, func(t *testing.T, n network) {
		for set, want := range map[int]int{0: 1, 9: 9} {
			n.config.TTL, n.config.Portable = set, true
			p, ok := n.open(t, 0).state.Load().path.(*portable)
			require.True(t, ok)
			get := ipv6.NewPacketConn(p.own).MulticastHopLimit
			if n.config.Group.Addr().Is4() {
				get = ipv4.NewPacketConn(p.own).MulticastTTL
			}
			got, err := get()
			require.NoError(t, err)
			assert.Equal(t, want, got)
		}
	})
}

func TestAnExpiringAddressIsNotChosen(t *testing.T) {
	n := onLAN(t, false, "[ff15::7]:7777")
	n.change(t, lab.Interface, func(l netlink.Link) error {
		newer := &net.IPNet{IP: net.ParseIP("fd77::99"), Mask: net.CIDRMask(64, 128)}
		return netlink.AddrAdd(l, &netlink.Addr{IPNet: newer, Flags: unix.IFA_F_NODAD, PreferedLft: 0, ValidLft: 600})
	})
	assert.Equal(t, n.lan.Hosts[0].IPv6, n.open(t, 0).Info().Addr.Addr())
}

func TestSeedsMakeDoWithAnInterfaceThatHasNoMulticast(t *testing.T) {
	n := onLAN(t, false, "239.7.7.7:7777")
	n.change(t, lab.Interface, netlink.LinkSetMulticastOff)
	assert.Contains(t, n.open(t, 0).Site().Trouble, "up with multicast")
	n.config.Seeded = true
	a, b := n.open(t, 0), n.open(t, 1).serve()
	a.send(b.letter("hello"))
	b.expect(a, b.letter("hello"))
}
