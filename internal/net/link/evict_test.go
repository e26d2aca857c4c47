package link

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

func TestACrowdOfClientsDisplacesNoMember(t *testing.T) {
	var c cloud
	a := c.start()
	c.start(addrOf(1))
	c.run(tick)
	contacts, passes := len(a.neighbors.all), 0
	for i := range 2 * maxPeers {
		lined := len(a.peers.silent)
		_, ok := a.Open(c.now+wire.Time(i), there, newEnd(wire.MemberID(10+i), testKey).datagrams([]byte{byte(wire.KindLocate), 1})[0])
		require.True(t, ok)
		if len(a.peers.silent) > lined {
			passes++
		}
	}
	assert.Len(t, a.peers.sessions, maxPeers)
	assert.Len(t, a.neighbors.all, contacts)
	assert.InDelta(t, 9, passes, 1, "passes over the table")
	assert.Equal(t, addrOf(2), a.peers.address(2), "though it is the longest silent")
	before := a.Drops().Replayed
	a.neighbors.all[0].deaf, a.neighbors.all[0].served = false, false // or repeats go uncounted
	a.Open(c.now, there, c.tape[0])
	assert.Equal(t, before+1, a.Drops().Replayed, "its replay window is kept")
}

func TestACrowdOfClientsLeavesTheSizeOfAMembersPathKnown(t *testing.T) {
	var c cloud
	a := c.start()
	a.prober.info = func() transport.Info { return transport.Info{MaxDatagram: 1472} }
	c.start(addrOf(1))
	c.run(3 * tick)
	known := a.paths.find(addrOf(2))
	require.NotNil(t, known)
	for port := range uint16(2 * maxPaths) {
		a.SendTo(netip.AddrPortFrom(there.Addr(), port), testGroup, padding[:1000], nil)
	}
	assert.LessOrEqual(t, len(a.paths.byAddr), maxPaths)
	assert.Same(t, known, a.paths.find(addrOf(2)))
}
