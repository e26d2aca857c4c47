//go:build linux

package report

import (
	"cmp"
	"errors"
	"fmt"
	"image/color"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

const panelWidth, panelHeight = 4 * vg.Inch, 2.6 * vg.Inch

const maxColumns = 6

// A figure is rows of panels. Each size of group starts a row.
type figure [][]*plot.Plot

// Plot writes a PNG for each scenario and setting of offloads in the report, and
// links.png, which sums up the shaped links.
func (r *Report) Plot(dir string) error {
	plot.DefaultFont = font.Font{Typeface: "Liberation", Variant: "Sans"}
	plotter.DefaultFont = plot.DefaultFont
	for _, scenario := range Scenarios {
		for _, results := range groupBy(r.results(scenario), func(r *Result) bool { return r.Offloads }) {
			fig, err := drawScenario(scenario, results)
			if err == nil {
				err = fig.save(filepath.Join(dir, fmt.Sprintf("%s-offloads-%s.png", scenario, OnOff(results[0].Offloads))), panelHeight)
			}
			if err != nil {
				return fmt.Errorf("plot %s: %w", scenario, err)
			}
		}
	}
	fig, err := drawLinks(r.results(Shaped))
	if err == nil {
		err = fig.save(filepath.Join(dir, "links.png"), 2*vg.Inch)
	}
	if err != nil {
		return fmt.Errorf("plot the links: %w", err)
	}
	return nil
}

func drawScenario(scenario Scenario, results []*Result) (fig figure, err error) {
	results = slices.DeleteFunc(slices.Clone(results), func(r *Result) bool { return len(r.Metrics) == 0 })
	slices.SortStableFunc(results, func(a, b *Result) int { return a.Members - b.Members })
	for _, group := range groupBy(results, func(r *Result) int { return r.Members }) {
		var row []*plot.Plot
		add := func(p *plot.Plot, failure error) { row, err = append(row, p), errors.Join(err, failure) }
		switch scenario {
		case Load:
			for _, metric := range []Metric{P50, P99, P999} {
				add(latencyPanel(group, metric))
			}
		case Memory, Endurance:
			add(memoryPanel(group))
		default:
			for _, same := range groupBy(group, (*Result).load) {
				add(barPanel(same, layouts[scenario].metrics[0]))
			}
		}
		fig = slices.AppendSeq(fig, slices.Chunk(row, maxColumns))
	}
	return fig, err
}

// groupBy keeps the order in which the keys first appear.
func groupBy[K comparable](results []*Result, key func(*Result) K) (groups [][]*Result) {
	index := map[K]int{}
	for _, r := range results {
		i, ok := index[key(r)]
		if !ok {
			i, groups = len(groups), append(groups, nil)
			index[key(r)] = i
		}
		groups[i] = append(groups[i], r)
	}
	return groups
}

func newPanel(r *Result, load string) *plot.Plot {
	p := plot.New()
	p.Title.Text = fmt.Sprintf("%d members, %s, offloads %s", r.Members, load, OnOff(r.Offloads))
	p.X.Tick.Marker, p.Y.Tick.Marker = shortTicks{plot.DefaultTicks{}}, shortTicks{plot.DefaultTicks{}}
	p.X.Label.TextStyle.Font.Size, p.Y.Label.TextStyle.Font.Size, p.Legend.TextStyle.Font.Size = 10, 10, 8
	p.Legend.Top, p.Legend.Left = true, true
	return p
}

func barPanel(results []*Result, metric Metric) (*plot.Plot, error) {
	p := newPanel(results[0], results[0].load())
	p.X.Label.Text = headings[metric]
	if first := results[0]; first.Mbit > 0 {
		p.Title.Text = fmt.Sprintf("%d members, %s", first.Members, first.describe())
	}
	var bars []bar
	for _, r := range results {
		s := r.Metrics[metric]
		bars = append(bars, bar{name: r.System, Spread: s, label: number(s.Median)})
	}
	return p, addBars(p, bars, 11)
}

type bar struct {
	Spread
	// caption, if set, is shown in place of the system's name. label follows the bar.
	name, caption, label string
}

// whiskers runs from the least to the most of each bar's runs.
type whiskers struct {
	plotter.XYs
	plotter.XErrors
}

// addBars draws them from the top down.
func addBars(p *plot.Plot, bars []bar, width vg.Length) error {
	var (
		names  []string
		spread whiskers
		labels plotter.XYLabels
		most   float64
	)
	for _, b := range slices.Backward(bars) {
		y := float64(len(names))
		chart, err := plotter.NewBarChart(plotter.Values{b.Median}, width)
		if err != nil {
			return err
		}
		chart.Horizontal, chart.XMin, chart.Color, chart.LineStyle.Width = true, y, systemColor(b.name), 0
		p.Add(chart)
		names, most = append(names, cmp.Or(b.caption, b.name)), max(most, b.Max)
		if b.Min != b.Max {
			spread.XYs = append(spread.XYs, plotter.XY{X: b.Median, Y: y})
			spread.XErrors = append(spread.XErrors, struct{ Low, High float64 }{b.Median - b.Min, b.Max - b.Median})
		}
		labels.XYs, labels.Labels = append(labels.XYs, plotter.XY{X: b.Max, Y: y}), append(labels.Labels, b.label)
	}
	lines, errLines := plotter.NewXErrorBars(spread)
	texts, errTexts := plotter.NewLabels(labels)
	if err := errors.Join(errLines, errTexts); err != nil {
		return err
	}
	texts.Offset = vg.Point{X: 4, Y: -3}
	p.Add(lines, texts)
	p.NominalY(names...)
	p.X.Min, p.X.Max, p.Y.Min, p.Y.Max = 0, 1.1*most, -0.5, float64(len(names))-0.5
	return nil
}

func latencyPanel(results []*Result, metric Metric) (*plot.Plot, error) {
	p := newPanel(results[0], sizeName(results[0].Size))
	p.X.Label.Text, p.Y.Label.Text = "offered messages/s", headings[metric]
	for _, curve := range groupBy(results, func(r *Result) string { return r.System }) {
		var points plotter.XYs
		for _, r := range curve {
			points = append(points, plotter.XY{X: max(1, r.Offered), Y: max(1, r.Metrics[metric].Median)})
		}
		slices.SortFunc(points, func(a, b plotter.XY) int { return cmp.Compare(a.X, b.X) })
		if err := addCurve(p, curve[0].System, points); err != nil {
			return nil, err
		}
	}
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Scale, axis.Tick.Marker = plot.LogScale{}, shortTicks{plot.LogTicks{}}
		axis.Min = math.Pow(10, math.Floor(math.Log10(axis.Min)))
		axis.Max = math.Pow(10, math.Floor(math.Log10(axis.Max))+1)
	}
	return p, nil
}

func memoryPanel(results []*Result) (*plot.Plot, error) {
	p := newPanel(results[0], results[0].load())
	p.X.Label.Text, p.Y.Label.Text = "seconds", "resident MiB"
	for _, r := range results {
		for _, run := range r.Runs {
			var points plotter.XYs
			for _, sample := range run.Memory {
				points = append(points, plotter.XY{X: sample.Seconds, Y: sample.MiB})
			}
			if err := addCurve(p, r.System, points); err != nil {
				return nil, err
			}
		}
	}
	p.X.Min, p.Y.Min, p.Y.Max = 0, 0, 1.3*p.Y.Max
	return p, nil
}

func addCurve(p *plot.Plot, system string, points plotter.XYs) error {
	if len(points) == 0 {
		return nil
	}
	line, dots, err := plotter.NewLinePoints(points)
	if err != nil {
		return err
	}
	line.Color, dots.Color, dots.Shape = systemColor(system), systemColor(system), draw.CircleGlyph{}
	p.Add(line, dots)
	p.Legend.Add(system, line)
	return nil
}

// systemColor picks from Okabe and Ito's palette, which colour-blind readers
// can tell apart.
func systemColor(system string) color.Color {
	rgb, ok := map[string]uint32{
		URGC: 0x0072b2, Unicast: 0x56b4e9, Etcd: 0xe69f00, "etcd-tls": 0xf0e442, "hashicorp": 0x009e73, "corosync-knet": 0xcc79a7, "corosync-mcast": 0xd55e00,
	}[strings.TrimSuffix(system, "-tuned")]
	if !ok {
		rgb = 0xbbbbbb
	}
	return color.RGBA{R: uint8(rgb >> 16), G: uint8(rgb >> 8), B: uint8(rgb), A: 0xff}
}

// shortTicks labels ticks as the tables do.
type shortTicks struct{ plot.Ticker }

func (s shortTicks) Ticks(least, most float64) []plot.Tick {
	ticks := s.Ticker.Ticks(least, most)
	for i, tick := range ticks {
		if tick.Label != "" {
			ticks[i].Label = number(tick.Value)
		}
	}
	return ticks
}

func (f figure) save(path string, rowHeight vg.Length) error {
	if len(f) == 0 {
		return nil
	}
	tiles := draw.Tiles{Rows: len(f), PadX: 16, PadY: 12, PadTop: 6, PadBottom: 6, PadLeft: 6, PadRight: 12}
	for _, row := range f {
		tiles.Cols = max(tiles.Cols, len(row))
	}
	image := vgimg.NewWith(vgimg.UseWH(vg.Length(tiles.Cols)*panelWidth, vg.Length(tiles.Rows)*rowHeight), vgimg.UseDPI(120))
	canvas := draw.New(image)
	for y, row := range f {
		for x, panel := range row {
			panel.Draw(tiles.At(canvas, x, y))
		}
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = vgimg.PngCanvas{Canvas: image}.WriteTo(file)
	return errors.Join(err, file.Close())
}
