//go:build linux

package emulator

import (
	"fmt"
	"strings"

	"github.com/urgc/urgc/deflect"
)

// The heat map's measures, in pixels.
const (
	pitch     = 44
	cell      = 34
	margin    = 36
	mapTop    = 84
	minPanel  = 230
	footer    = 64
	chartTall = 110
	cutColor  = "#0072b2"
)

// HeatMap draws the mesh once for each of forwarded, deflected and filtered
// packets, and the hop counts below. The result is an SVG document.
func (s *Stats) HeatMap() string {
	panel := max(s.Width*pitch, minPanel) + margin
	chartTop := mapTop + s.Height*pitch + footer
	width, height := margin+3*panel, chartTop+chartTall+margin

	var b strings.Builder
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12">`+"\n", width, height)
	fmt.Fprintf(&b, `<rect width="%d" height="%d" fill="white"/>`+"\n", width, height)
	fmt.Fprintf(&b, `<text x="%d" y="26" font-size="16">%s, over %.1f s. Blue crosses mark cuts.</text>`+"\n", margin, s.Title(), s.Seconds)
	s.drawPanel(&b, margin, "Forwarded", func(c Counts) uint64 { return c.Forwarded })
	s.drawPanel(&b, margin+panel, "Deflected", func(c Counts) uint64 { return c.Deflected })
	s.drawPanel(&b, margin+2*panel, "Filtered", func(c Counts) uint64 { return c.Filtered })
	s.drawHops(&b, chartTop, width-2*margin)
	b.WriteString("</svg>\n")
	return b.String()
}

func (s *Stats) drawPanel(b *strings.Builder, left int, name string, count func(Counts) uint64) {
	center := func(p Place) (x, y int) { return left + p.X*pitch + pitch/2, mapTop + p.Y*pitch + pitch/2 }
	cross := func(x, y, arm int) {
		fmt.Fprintf(b, `<path d="M%d %dl%d %[3]dm0 -%[3]dl-%[3]d %[3]d" stroke="%s" stroke-width="3" fill="none"/>`+"\n", x-arm, y-arm, 2*arm, cutColor)
	}
	most := uint64(0)
	for _, n := range s.Nodes {
		most = max(most, count(n.Counts))
	}
	fmt.Fprintf(b, `<text x="%d" y="%d" font-size="14">%s: %d in all</text>`+"\n", left, mapTop-26, name, count(s.Counts))
	grid := deflect.Grid{Width: s.Width, Height: s.Height, Torus: s.Torus}
	for i, n := range s.Nodes {
		x, y := center(n.Place)
		for p, half := range [deflect.Ports][2]int{deflect.North: {0, -1}, deflect.East: {1, 0}, deflect.South: {0, 1}, deflect.West: {-1, 0}} {
			if _, ok := grid.Neighbor(deflect.Node(i), deflect.Port(p)); ok {
				fmt.Fprintf(b, `<path d="M%d %dl%d %d" stroke="#999999"/>`, x, y, half[0]*pitch/2, half[1]*pitch/2)
			}
		}
		heat := float64(count(n.Counts)) / float64(max(most, 1))
		ink := "black"
		if heat > 0.6 {
			ink = "white"
		}
		fmt.Fprintf(b, `<rect x="%d" y="%d" width="%d" height="%[3]d" fill="%s" stroke="#999999"><title>%v: %d</title></rect>`,
			x-cell/2, y-cell/2, cell, shade(heat), n.Place, count(n.Counts))
		label(b, x, y+4, ink, short(count(n.Counts)))
		if n.Y == 0 {
			label(b, x, mapTop-4, "#555555", fmt.Sprint(n.X))
		}
		if n.X == 0 {
			label(b, left-8, y+4, "#555555", fmt.Sprint(n.Y))
		}
		if n.Cut {
			cross(x, y, cell/2)
		}
	}
	for _, l := range s.CutLinks {
		if x, y := center(l.From); l.Port == deflect.East.String() {
			cross(x+pitch/2, y, 6)
		} else {
			cross(x, y+pitch/2, 6)
		}
	}
}

func (s *Stats) drawHops(b *strings.Builder, top, width int) {
	fmt.Fprintf(b, `<text x="%d" y="%d" font-size="14">Delivered packets by hops: %d in all, mean %.2f</text>`+"\n", margin, top-24, s.Delivered, s.MeanHops)
	most := uint64(1)
	for _, count := range s.Hops {
		most = max(most, count)
	}
	step := min(max(width/max(len(s.Hops), 1), 2), pitch)
	for hops, count := range s.Hops {
		x, tall := margin+hops*step, int(chartTall*count/most)
		fmt.Fprintf(b, `<rect x="%d" y="%d" width="%d" height="%d" fill="%s"/>`, x, top+chartTall-tall, step-1, tall, shade(0.7))
		if roomy := step >= cell; roomy || hops%(cell/step+1) == 0 {
			label(b, x+step/2, top+chartTall+14, "#555555", fmt.Sprint(hops))
			label(b, x+step/2, top+chartTall-tall-4, "black", short(count))
		}
	}
}

func label(b *strings.Builder, x, y int, color, text string) {
	fmt.Fprintf(b, `<text x="%d" y="%d" text-anchor="middle" font-size="10" fill="%s">%s</text>`+"\n", x, y, color, text)
}

// shade runs from white through orange to dark red, darker all the way.
func shade(heat float64) string {
	return fmt.Sprintf("#%02x%02x%02x", int(255-110*heat*heat), int(255-235*heat), int(255*(1-heat)*(1-heat)))
}

// short writes a count in at most five characters.
func short(count uint64) string {
	unit := 0
	for ; count >= 10_000; count /= 1000 {
		unit++
	}
	return fmt.Sprint(count) + []string{"", "k", "M", "G", "T", "P", "E"}[unit]
}
