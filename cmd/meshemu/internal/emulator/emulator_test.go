//go:build linux

package emulator

import (
	"encoding/xml"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/deflect"
)

var grid = deflect.Grid{Width: 4, Height: 3}

func ipv4To(addr string, protocol byte, body ...byte) []byte {
	return slices.Concat([]byte{0: 0x45, 9: protocol, 15: 0}, netip.MustParseAddr(addr).AsSlice(), body)
}

func igmp(kind byte) []byte {
	return ipv4To("224.0.0.22", 2, igmpV3Report, 0, 0, 0, 0, 0, 0, 1, kind, 0, 0, 0, 239, 1, 2, 3)
}

func TestTheDirectoryFollowsJoinsAndLeaves(t *testing.T) {
	d := directory{grid, map[netip.Addr][]deflect.Node{}}
	to := func(addr string) []deflect.Node {
		nodes, report := d.resolve(0, ipv4To(addr, 17))
		require.False(t, report)
		return nodes
	}
	assert.Equal(t, []deflect.Node{11}, to("10.3.2.1"))
	assert.Empty(t, to("10.4.2.1"))
	assert.Empty(t, to("10.3.2.2"))
	assert.Len(t, to("10.255.255.255"), 11)

	for _, n := range []deflect.Node{0, 5, 7, 7} {
		_, report := d.resolve(n, igmp(changeToExclude))
		require.True(t, report)
	}
	assert.Equal(t, []deflect.Node{5, 7}, to("239.1.2.3"))
	const changeToInclude = 3
	for _, n := range []deflect.Node{0, 5, 7} {
		d.resolve(n, igmp(changeToInclude))
	}
	assert.Empty(t, d.groups)

	for i := range maxGroups + 10 {
		d.setMember(netip.AddrFrom4([4]byte{239, 0, byte(i >> 8), byte(i)}), 1, true)
	}
	assert.Len(t, d.groups, maxGroups)
}

func FuzzInput(f *testing.F) {
	f.Add(igmp(changeToExclude))
	f.Add(appendFrame(nil, &packet{Source: 3, Epoch: 7, Hops: 2, To: []deflect.Node{1, 9}, Payload: []byte("x")}))
	f.Add([]byte{0: 0x60, 40: 58, 48: 143, 80: 0})
	f.Fuzz(func(t *testing.T, b []byte) {
		d := directory{grid, map[netip.Addr][]deflect.Node{}}
		to, _ := d.resolve(0, b)
		for _, n := range to {
			require.Less(t, int(n), grid.Nodes())
		}
		if p, ok := readFrame(b); ok {
			require.Equal(t, b, appendFrame(nil, &p))
		}
	})
}

func TestTheHeatMapShowsEveryNodeInEachPanel(t *testing.T) {
	s := Stats{Width: grid.Width, Height: grid.Height, Hops: []uint64{0, 4}, CutLinks: []CutLink{{Port: "east"}}}
	for n := range deflect.Node(grid.Nodes()) {
		s.Nodes = append(s.Nodes, NodeStats{Place: placeOf(grid, n), Counts: Counts{Deflected: uint64(n)}})
	}
	var svg struct {
		Titles []string `xml:"rect>title"`
	}
	require.NoError(t, xml.Unmarshal([]byte(s.HeatMap()), &svg))
	require.Len(t, svg.Titles, 3*grid.Nodes())
	assert.Equal(t, "3,2: 11", svg.Titles[2*grid.Nodes()-1])
}
