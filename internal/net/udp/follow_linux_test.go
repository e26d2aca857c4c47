package udp

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"

	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/uic/transport"
)

// reaches repeats a packet until it arrives, and returns where it came from.
func (m *member) reaches(to *member, group bool, at func() netip.AddrPort) (from netip.AddrPort) {
	m.tb.Helper()
	data := run(16, 0).Data
	require.Eventually(m.tb, func() bool {
		_ = m.Send([]transport.Packet{{Addr: at(), Group: group, Data: data}})
		to.mu.Lock()
		defer to.mu.Unlock()
		i := slices.IndexFunc(to.heard, func(p transport.Packet) bool { return p.Group == group && slices.Equal(p.Data, data) })
		if i >= 0 {
			from = to.heard[i].Addr
		}
		return i >= 0
	}, patience, 5*time.Millisecond, "by multicast: %v", group)
	return from
}

func (m *member) addr() netip.AddrPort { return m.Info().Addr }

func (m *member) awaitChange(want string) {
	m.tb.Helper()
	var told []string
	for timeout := time.After(patience); !strings.Contains(strings.Join(told, "; "), want); {
		select {
		case c := <-m.Changes():
			told = append(told, c.What)
		case <-timeout:
			m.tb.Fatalf("no change says %q: %q", want, told)
		}
	}
}

func (n network) prefix(host int) string {
	if n.config.Group.Addr().Is4() {
		return fmt.Sprintf("10.77.0.%d/24", host)
	}
	return fmt.Sprintf("fd77::%d/64", host)
}

// One transport lives through every change in turn.
func TestATransportFollowsItsHost(t *testing.T) {
	for name, config := range map[string]Config{
		"netlink":        {Group: addr("239.7.7.7:7777")},
		"named":          {Group: addr("239.7.7.7:7777"), Interface: lab.Interface},
		"named, IPv6":    {Group: addr("[ff12::7]:7777"), Interface: lab.Interface, Listen: addr("[::]:7778")},
		"polling":        {Group: addr("239.7.7.7:7777"), Poll: true, Portable: true},
		"polling, IPv6":  {Group: addr("[ff15::7]:7777"), Poll: true, Portable: true},
		"polling, named": {Group: addr("239.7.7.7:7777"), Poll: true, Interface: lab.Interface},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := onLAN(t, false, config.Group.String())
			far := n.open(t, 1).serve()
			n.config = config
			a, h := n.open(t, 0).serve(), n.lan.Hosts[0]
			port := a.addr().Port()
			works := func(err error, news string, host int) {
				t.Helper()
				require.NoError(t, err)
				a.awaitChange(news)
				want := netip.AddrPortFrom(netip.MustParsePrefix(n.prefix(host)).Addr(), port)
				require.Eventually(t, func() bool { return a.addr() == want && a.Site().Trouble == "" }, patience, time.Millisecond, news)
				for _, group := range []bool{true, false} {
					far.reaches(a, group, a.addr)
					assert.Equal(t, want, a.reaches(far, group, far.addr), news)
				}
			}
			breaks := func(err error, news string) {
				t.Helper()
				require.NoError(t, err)
				a.awaitChange(news)
				assert.NotEmpty(t, a.Site().Trouble, news)
			}

			works(errors.Join(h.RemoveAddress("eth0", n.prefix(1)), h.AddAddress("eth0", n.prefix(9))), netip.MustParsePrefix(n.prefix(9)).Addr().String(), 9)
			breaks(h.SetCarrier(false), "eth0 lost its carrier")
			works(h.SetCarrier(true), "eth0 has a carrier again", 9)
			works(h.OnLink("eth0", func(l netlink.Link) error { return netlink.LinkSetMTU(l, 1400) }), "MTU from 1500 to 1400", 9)
			assert.Equal(t, 1400-headers(config.Group.Addr()), a.Info().MaxDatagram)
			breaks(h.OnLink("eth0", netlink.LinkDel), "eth0")
			works(h.Replug(), "now using eth0", 1)

			breaks(h.OnLink("eth0", netlink.LinkSetDown), "eth0 went down")
			err := errors.Join(h.OnLink("eth0", func(l netlink.Link) error { return netlink.LinkSetName(l, "lan0") }), h.OnLink("lan0", netlink.LinkSetUp))
			if config.Group.Addr().Is6() { // it is flushed when the interface goes down
				err = errors.Join(err, h.AddAddress("lan0", n.prefix(1)))
			}
			works(err, "lan0", 1)
			if !config.Poll || config.Interface == "" { // only netlink tells of a port's bridge
				works(errors.Join(h.AddBridge("br0", "lan0"), h.RemoveAddress("lan0", n.prefix(1)), h.AddAddress("br0", n.prefix(8))), "now using br0", 8)
			}
		})
	}
}

func TestAListenAddressIsWaitedFor(t *testing.T) {
	n := onLAN(t, false, "[ff15::7]:7777")
	far, h := n.open(t, 1).serve(), n.lan.Hosts[0]
	n.config.Listen = addr("[fd77::9]:7778")
	a := n.open(t, 0).serve()
	assert.Contains(t, a.Site().Trouble, "waiting for the listen address fd77::9")
	require.ErrorContains(t, a.Send([]transport.Packet{far.letter("early")}), "fd77::9")

	require.NoError(t, h.AddTentativeAddress("eth0", "fd77::9/64"))
	assert.Equal(t, n.config.Listen, a.reaches(far, true, far.addr))
	far.reaches(a, false, a.addr)
	assert.Empty(t, a.Site().Trouble)
}

func TestAWildcardAnswersFromTheAddressThatWasCalled(t *testing.T) {
	eachLAN(t, func(t *testing.T, n network) {
		far, h := n.open(t, 1).serve(), n.lan.Hosts[0]
		n.config.Listen = netip.AddrPortFrom(netip.Addr{}, 7778)
		a := n.open(t, 0).serve()
		require.NoError(t, h.AddAddress("eth0", n.prefix(9)))
		a.awaitChange("got the address")
		second := netip.AddrPortFrom(netip.MustParsePrefix(n.prefix(9)).Addr(), 7778)
		for _, called := range []netip.AddrPort{a.addr(), second} {
			far.reaches(a, false, func() netip.AddrPort { return called })
			assert.Equal(t, called, a.reaches(far, false, far.addr))
			assert.NotEqual(t, second, a.reaches(far, true, far.addr))
		}
		require.NoError(t, h.RemoveAddress("eth0", n.prefix(9)))
		assert.Equal(t, a.addr(), a.reaches(far, false, far.addr))
	})
}

func TestANamedInterfaceKeepsTheOthersOut(t *testing.T) {
	eachPath(t, func(t *testing.T, portable bool) {
		n := onLAN(t, portable, "239.7.7.7:7777")
		far := n.open(t, 1)
		require.NoError(t, n.lan.Hosts[0].AddAddress("lo", "10.99.0.1/32"))
		n.config.Interface = "lo"
		near := n.open(t, 0)
		n.config.Listen = addr("0.0.0.0:7778")
		a := n.open(t, 0).serve()
		n.config.Interface, n.config.Listen = "", addr("0.0.0.0:7779")
		witness := n.open(t, 0).serve()
		far.send(transport.Packet{Addr: addr("10.77.0.1:7778"), Data: []byte("outside")}, witness.letter("after"))
		witness.expect(far, witness.letter("after"))
		near.send(transport.Packet{Addr: addr("10.99.0.1:7778"), Data: []byte("inside")})
		a.expect(near, a.letter("inside"))
	})
}

func TestTwoInterfacesShareAPort(t *testing.T) {
	n := onLAN(t, false, "239.7.7.7:7777")
	far := n.open(t, 1)
	n.config.Listen, n.config.Interface = addr("0.0.0.0:7778"), "lo"
	n.open(t, 0)
	n.config.Interface = lab.Interface
	a := n.open(t, 0).serve()
	require.NoError(t, n.lan.Hosts[0].AddAddress("eth0", n.prefix(9)))
	a.awaitChange("got the address")
	assert.Empty(t, a.Site().Trouble)
	far.reaches(a, false, a.addr)
}

func TestAZoneNamesTheInterface(t *testing.T) {
	n := onLAN(t, false, "[ff15::7]:7777")
	require.NoError(t, errors.Join(n.lan.Hosts[1].AddAddress("eth0", "fe80::2/64"), n.lan.Hosts[0].AddDeadEnd("side", "fd78::1/64", true)))
	n.config.Listen = addr("[::]:7778")
	far := n.open(t, 1).serve()
	n.config = Config{Group: n.config.Group, Client: true, Seeded: true, Seeds: []netip.AddrPort{addr("[fe80::3%side]:7778")}}
	client := n.open(t, 0).serve()
	require.Equal(t, "side", client.Site().Interface)
	from := client.reaches(far, false, func() netip.AddrPort { return addr("[fe80::2%eth0]:7778") })
	assert.Equal(t, addr("[fe80::2]:7778"), far.reaches(client, false, func() netip.AddrPort { return from }))
	// An answer needs no zone.
	client.reaches(far, false, func() netip.AddrPort { return addr("[fe80::2]:7778") })
	require.ErrorContains(t, client.Send([]transport.Packet{{Addr: addr("[fe80::2%typo]:7778")}}), `no interface "typo"`)
}

func TestPortsAreTriedInTurn(t *testing.T) {
	n := onLAN(t, false, "239.7.7.7:7777")
	n.config.Ports = []uint16{7778, 7777}
	var got []uint16
	for range 3 {
		got = append(got, n.open(t, 0).addr().Port())
	}
	assert.Equal(t, n.config.Ports, got[:2])
	assert.NotContains(t, n.config.Ports, got[2])

	n.config.Ports, n.config.LatePorts = nil, []uint16{7778, 7779}
	late := n.open(t, 0)
	late.awaitChange("now on port 7779")
}

func TestSeedsLeaveOutTheTransportItself(t *testing.T) {
	n := onLAN(t, false, "239.7.7.7:7777")
	seeds := []netip.AddrPort{addr("127.0.1.1:7778"), addr("10.77.0.1:7778"), addr("10.77.0.2:7778"), addr("127.0.0.1:7779")}
	n.config.Listen, n.config.Seeds = addr("0.0.0.0:7778"), seeds
	assert.Equal(t, "[10.77.0.2:7778 10.77.0.1:7779 127.0.0.1:7779]", fmt.Sprint(n.open(t, 0).Seeds()))
	n.config.Listen, n.config.Seeds = netip.AddrPort{}, seeds[:1]
	assert.Equal(t, "[10.77.0.1:7778]", fmt.Sprint(n.open(t, 0).Seeds()))
}

func TestTheTableOfCallersIsBounded(t *testing.T) {
	table, in := new(callers), arrival{at: addr("192.0.2.1:1").Addr()}
	at := func(i int) netip.AddrPort {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, byte(i >> 14), byte(i >> 6)}), uint16(40000+i%64))
	}
	const sessions = 4096
	for i := range 32 * sessions {
		table.add(&caller{addr: at(i), arrival: in})
		require.NotNil(t, table.find(at(i)))
		for j := 0; i == sessions && j < i; j++ {
			require.NotNil(t, table.find(at(j)), "it had room for caller %d", j)
		}
	}
}

// Two transports can find one late port free at the same moment.
func TestTheLoserOfALatePortKeepsASocket(t *testing.T) {
	winner, err := Open(Config{Group: addr("239.7.7.7:7777"), Listen: addr("127.0.0.1:0"), Interface: "lo", NoMulticast: true, Seeded: true})
	require.NoError(t, err)
	defer winner.Close()
	at := *winner.state.Load().place
	loser, s := &Transport{config: winner.config, callers: new(callers), wished: winner.Info().Addr.Port()}, &state{place: &at}
	loser.open(s)
	require.NoError(t, s.err)
	defer s.path.Close()
	assert.NotEqual(t, winner.Info().Addr.Port(), loser.port)
	assert.False(t, loser.keepPort)
}
