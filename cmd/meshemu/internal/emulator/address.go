//go:build linux

package emulator

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/urgc/urgc/deflect"
)

const (
	// Interface is every node's way into the mesh.
	Interface = "mesh0"
	// MaxSide and MaxNodes bound a mesh. A node costs four open files.
	MaxSide  = 255
	MaxNodes = 1024

	ipv4Bits = 8
	ipv6Bits = 64
)

// Place is a node's column and row, both from 0.
type Place struct {
	X int `json:"x"`
	Y int `json:"y"`
}

// ParsePlace reads "X,Y".
func ParsePlace(text string) (Place, error) {
	x, y, ok := pair(text, ",")
	if !ok {
		return Place{}, fmt.Errorf("%q is not a node: write its column and row from 0, such as 3,4", text)
	}
	return Place{x, y}, nil
}

// ParseSize reads "WIDTHxHEIGHT".
func ParseSize(text string) (deflect.Grid, error) {
	width, height, ok := pair(text, "x")
	if !ok {
		return deflect.Grid{}, fmt.Errorf("%q is not a size: write it like 10x10", text)
	}
	grid := deflect.Grid{Width: width, Height: height}
	return grid, checkSize(grid)
}

func checkSize(g deflect.Grid) error {
	if g.Check() != nil || g.Width > MaxSide || g.Height > MaxSide || g.Nodes() > MaxNodes {
		return fmt.Errorf("a mesh takes 2 to %d nodes and at most %d a side, not %dx%d", MaxNodes, MaxSide, g.Width, g.Height)
	}
	return nil
}

func pair(text, separator string) (a, b int, ok bool) {
	first, second, _ := strings.Cut(text, separator)
	a, errA := strconv.Atoi(first)
	b, errB := strconv.Atoi(second)
	return a, b, errA == nil && errB == nil && a >= 0 && b >= 0
}

func placeOf(g deflect.Grid, n deflect.Node) Place {
	x, y := g.XY(n)
	return Place{x, y}
}

func (p Place) String() string { return fmt.Sprintf("%d,%d", p.X, p.Y) }

func (p Place) in(g deflect.Grid) (deflect.Node, error) {
	n, ok := g.At(p.X, p.Y)
	if !ok {
		return 0, fmt.Errorf("there is no node %v: the mesh runs from 0,0 to %d,%d", p, g.Width-1, g.Height-1)
	}
	return n, nil
}

// IPv4 is 10.X.Y.1.
func (p Place) IPv4() netip.Addr { return netip.AddrFrom4([4]byte{10, byte(p.X), byte(p.Y), 1}) }

// IPv6 is fd88::X:Y:1.
func (p Place) IPv6() netip.Addr { return p.under(0xfd, 0x88) }

func (p Place) linkLocal() netip.Addr { return p.under(0xfe, 0x80) }

func (p Place) under(a, b byte) netip.Addr {
	return netip.AddrFrom16([16]byte{0: a, 1: b, 11: byte(p.X), 13: byte(p.Y), 15: 1})
}

// owner returns the node that has an address.
func owner(g deflect.Grid, addr netip.Addr) (deflect.Node, bool) {
	b := addr.As16()
	p := Place{int(b[11]), int(b[13])}
	if addr.Is4() {
		p = Place{int(b[13]), int(b[14])}
	}
	n, ok := g.At(p.X, p.Y)
	return n, ok && (addr == p.IPv4() || addr == p.IPv6() || addr == p.linkLocal())
}
