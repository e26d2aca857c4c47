//go:build linux

package report

import (
	"fmt"
	"slices"

	"gonum.org/v1/plot"
)

const limitName = "links' limit"

// drawLinks draws a row for each speed of link and a panel for each size of
// group, with all members sending. A bar sums up the runs at every depth of queue.
func drawLinks(results []*Result) (fig figure, err error) {
	results = slices.DeleteFunc(sorted(results), func(r *Result) bool { return r.OneSender || len(r.Metrics) == 0 })
	slices.SortStableFunc(results, func(a, b *Result) int { return a.Mbit - b.Mbit })
	for _, speed := range groupBy(results, func(r *Result) int { return r.Mbit }) {
		var row []*plot.Plot
		var most float64
		for _, group := range groupBy(speed, func(r *Result) int { return r.Members }) {
			p, failure := linkPanel(group)
			if failure != nil {
				return nil, failure
			}
			row, most = append(row, p), max(most, p.X.Max)
		}
		for _, p := range row {
			p.X.Max = most
		}
		fig = append(fig, row)
	}
	return fig, nil
}

func linkPanel(results []*Result) (*plot.Plot, error) {
	first, limit := results[0], results[0].LinkLimit()
	bars := []bar{{name: limitName, Spread: Spread{Median: limit, Min: limit, Max: limit}, label: number(limit)}}
	for _, same := range groupBy(results, func(r *Result) string { return r.System }) {
		var rates []float64
		for _, r := range same {
			for _, run := range r.Runs {
				if run.Error == "" {
					rates = append(rates, run.Metrics[Bandwidth])
				}
			}
		}
		s := SpreadOf(rates)
		b := bar{name: same[0].System, Spread: s, label: fmt.Sprintf("%s (%.0f%%)", number(s.Median), 100*s.Median/limit)}
		if b.name == Etcd {
			// The plot is shown without the tables, and must not pass for the server.
			b.caption = "etcd/raft"
		}
		bars = append(bars, b)
	}
	p := newPanel(first, "")
	p.Title.Text = fmt.Sprintf("%d members, %d Mbit/s links", first.Members, first.Mbit)
	queues := fmt.Sprint(first.QueueMs)
	if last := results[len(results)-1].QueueMs; last != first.QueueMs {
		queues += fmt.Sprint(" to ", last)
	}
	p.X.Label.Text = fmt.Sprintf("payload MB/s (%s, queues of %s ms)", sizeName(first.Size), queues)
	err := addBars(p, bars, 20)
	p.X.Max *= 1.2 // for the longer labels
	return p, err
}
