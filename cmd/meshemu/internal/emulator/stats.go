//go:build linux

package emulator

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/urgc/urgc/deflect"
)

// Stats describe a mesh since it started or was last reset.
type Stats struct {
	Width    int     `json:"width"`
	Height   int     `json:"height"`
	Torus    bool    `json:"torus"`
	HopLimit int     `json:"hop_limit"`
	Seconds  float64 `json:"seconds"`
	Load     int     `json:"load"`
	Loss     float64 `json:"loss"`

	Counts
	// Hops has at index h the deliveries that took h hops.
	Hops     []uint64    `json:"hops"`
	MeanHops float64     `json:"mean_hops"`
	Drops    Drops       `json:"drops"`
	CutLinks []CutLink   `json:"cut_links"`
	Nodes    []NodeStats `json:"nodes"`
}

// Counts are those of deflect.Counters.
type Counts struct {
	Offered    uint64 `json:"offered"`
	Delivered  uint64 `json:"delivered"`
	Filtered   uint64 `json:"filtered"`
	Unroutable uint64 `json:"unroutable"`
	Stranded   uint64 `json:"stranded"`
	Forwarded  uint64 `json:"forwarded"`
	Deflected  uint64 `json:"deflected"`
	Beacons    uint64 `json:"beacons"`
}

// Drops count the packets that were dropped outside the switches.
type Drops struct {
	Lost       uint64 `json:"lost"`        // by the loss setting, beacons included
	NoReceiver uint64 `json:"no_receiver"` // no node has the address, or is in the group
	Shed       uint64 `json:"shed"`        // background load that found no time or no room
	Refused    uint64 `json:"refused"`     // by the kernel
	Malformed  uint64 `json:"malformed"`
}

// NodeStats are one node's share.
type NodeStats struct {
	Place
	Cut bool `json:"cut"`
	Counts
}

// CutLink is a link that was cut by itself, not with its node.
type CutLink struct {
	From Place  `json:"from"`
	To   Place  `json:"to"`
	Port string `json:"port"` // of From: east or south
}

func since(now, before deflect.Counters) Counts {
	return Counts{
		now.Offered - before.Offered, now.Delivered - before.Delivered, now.Filtered - before.Filtered,
		now.Unroutable - before.Unroutable, now.Stranded - before.Stranded, now.Forwarded - before.Forwarded,
		now.Deflected - before.Deflected, now.Beacons - before.Beacons,
	}
}

func (m *mesh) stats(reset bool) *Stats {
	m.wiring.Lock()
	defer m.wiring.Unlock()
	m.mu.Lock()
	defer m.mu.Unlock()
	g, now := m.cfg.Grid, m.now()
	s := &Stats{
		Width: g.Width, Height: g.Height, Torus: g.Torus, HopLimit: cmp.Or(m.cfg.HopLimit, g.HopLimit()),
		Seconds: (now - m.resetAt).Seconds(), Load: m.load, Loss: m.loss,
		Hops: append([]uint64{}, m.hops...), Drops: m.drops, CutLinks: []CutLink{},
	}
	var total, before deflect.Counters
	for _, n := range m.nodes {
		counters := n.sw.Counters()
		s.Nodes = append(s.Nodes, NodeStats{n.place, n.failed, since(counters, n.before)})
		total.Add(counters)
		before.Add(n.before)
		if reset {
			n.before = counters
		}
	}
	s.Counts = since(total, before)
	for hops, count := range s.Hops {
		s.MeanHops += float64(hops) * float64(count) / float64(s.Delivered)
	}
	for l := range m.eachLink {
		if l.from.cut[l.port] {
			s.CutLinks = append(s.CutLinks, CutLink{l.from.place, l.to.place, l.port.String()})
		}
	}
	if reset {
		m.hops, m.drops, m.resetAt = nil, Drops{}, now
	}
	return s
}

// Title names the shape of the mesh.
func (s *Stats) Title() string {
	shape := "open grid"
	if s.Torus {
		shape = "torus"
	}
	return fmt.Sprintf("%dx%d %s, hop limit %d", s.Width, s.Height, shape, s.HopLimit)
}

// String is the report for people.
func (s *Stats) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s, over %.1f s; load %d packets/s, loss %.4g%% a hop\n", s.Title(), s.Seconds, s.Load, 100*s.Loss)
	for _, l := range s.CutLinks {
		fmt.Fprintf(&b, "cut: link %v %v\n", l.From, l.To)
	}
	for _, n := range s.Nodes {
		if n.Cut {
			fmt.Fprintf(&b, "cut: node %v\n", n.Place)
		}
	}
	b.WriteString("\n")
	for _, row := range []struct {
		name  string
		count uint64
		note  string
	}{
		{"offered", s.Offered, "a multicast counts once for each destination"},
		{"delivered", s.Delivered, fmt.Sprintf("in %.2f hops on average, %d at most", s.MeanHops, max(len(s.Hops)-1, 0))},
		{"forwarded", s.Forwarded, "link crossings"},
		{"deflected", s.Deflected, fmt.Sprintf("%.2f%% of them", 100*float64(s.Deflected)/float64(max(s.Forwarded, 1)))},
		{"beacons", s.Beacons, "link crossings that teach routes"},
		{"filtered", s.Filtered, "at the hop limit"},
		{"unroutable", s.Unroutable, "the destination did not answer"},
		{"lost", s.Drops.Lost, "by the loss setting"},
		{"no receiver", s.Drops.NoReceiver, "no such address, or an empty group"},
		{"load shed", s.Drops.Shed, "more than this machine could switch"},
		{"other drops", s.Stranded + s.Drops.Refused + s.Drops.Malformed, "--json tells them apart"},
	} {
		fmt.Fprintf(&b, "%-12s %10d  %s\n", row.name, row.count, row.note)
	}
	if len(s.Hops) > 0 {
		b.WriteString("\nhops    packets\n")
	}
	const barWidth = 50
	for hops, count := range s.Hops {
		if count > 0 {
			fmt.Fprintf(&b, "%4d %10d  %s\n", hops, count, strings.Repeat("#", int(1+(barWidth-1)*count/slices.Max(s.Hops))))
		}
	}
	return b.String()
}
