package netif

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"

	"github.com/urgc/urgc/internal/test/lab/labtest"
)

func TestBothListingsAgree(t *testing.T) {
	lan := labtest.New(t, 2)
	h := lan.Hosts[0]
	require.NoError(t, errors.Join(h.AddDeadEnd("dark", "10.78.0.1/16", false), h.AddTentativeAddress("eth0", lan.Hosts[1].IPv6.String()+"/64")))
	for i := range 40 { // more than the first buffer holds
		require.NoError(t, h.AddAddress("eth0", fmt.Sprintf("10.79.%d.1/%d", i, 24+i%8)))
	}
	require.NoError(t, h.OnLink("eth0", func(l netlink.Link) error {
		labelled, err := netlink.ParseAddr("10.80.0.1/25 eth0:1")
		return errors.Join(err, netlink.AddrAdd(l, labelled))
	}))
	listed := func(byNetlink bool) (all []Interface) {
		require.NoError(t, h.Do(func() (err error) { all, err = list(byNetlink); return err }))
		for _, in := range all {
			slices.SortFunc(in.Addrs, func(a, b Addr) int { return a.Addr().Compare(b.Addr()) })
		}
		return all
	}
	duplicate := Addr{netip.PrefixFrom(lan.Hosts[1].IPv6, 64), Duplicate}
	require.Eventually(t, func() bool { return slices.Contains(listed(true)[1].Addrs, duplicate) }, 20*time.Second, 10*time.Millisecond)
	all := listed(false)
	assert.Equal(t, listed(true), all)
	require.Len(t, all, 3)
	assert.Equal(t, []bool{true, true, false}, []bool{all[0].Live(), all[1].Live(), all[2].Live()})
	assert.False(t, all[1].Holds(duplicate.Addr()))
}
