//go:build linux

package report

import (
	"image/png"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func add(r *Report, cell Cell, system string, metric Metric, values ...float64) {
	cell.System = system
	for _, v := range values {
		r.Add(cell, time.Second, Run{Metrics: map[Metric]float64{metric: v}})
	}
}

func TestFailedRunsAreShownAndNotAveraged(t *testing.T) {
	var r Report
	cell := Cell{Scenario: Throughput, System: URGC, Members: 3, Size: 64}
	add(&r, cell, URGC, Rate, 40, 10, 20, 90)
	r.Add(cell, time.Second, Run{Error: "it broke\nits log"})
	assert.Equal(t, Spread{Median: 30, Min: 10, Max: 90}, r.Results[0].Metrics[Rate])
	assert.Contains(t, r.Markdown(), "| 4 x 1 s, 1 failed | 30 (10 - 90) |")
	assert.Contains(t, r.Markdown(), "offloads off: it broke\n")
}

func TestRatiosCompareLikeWithLike(t *testing.T) {
	var r Report
	shaped := Cell{Scenario: Shaped, Members: 3, Size: 1024, Links: Links{Mbit: 200, QueueMs: 5}}
	add(&r, shaped, URGC, Bandwidth, 30)
	add(&r, shaped, Etcd, Bandwidth, 12)
	shaped.QueueMs = 50
	add(&r, shaped, Etcd, Bandwidth, 1)
	add(&r, Cell{Scenario: Throughput, Members: 3, Size: 64, Offloads: true}, URGC, Rate, 9000)
	add(&r, Cell{Scenario: Throughput, Members: 3, Size: 64}, URGC, Rate, 1000)
	add(&r, Cell{Scenario: Loss, Members: 3, Size: 64, Loss: 0.01}, URGC, Rate, 900)
	add(&r, Cell{Scenario: Loss, Members: 5, Size: 64, Loss: 0.01}, URGC, Rate, 900)
	idle := Cell{Scenario: Idle, Members: 3, Size: 64}
	add(&r, idle, URGC, WorstP50, 100)
	add(&r, idle, Etcd, LeaderP50, 50)
	add(&r, idle, Etcd, FollowerP50, 200)

	var got []string
	for _, ratio := range r.Ratios() {
		got = append(got, ratio.Against+" "+number(ratio.Ours/ratio.Theirs))
	}
	assert.Equal(t, []string{"etcd 2.5", "the links' limit 0.823", "etcd leader 2", "etcd follower 0.5", "urgc without loss 0.9"}, got)
	assert.Contains(t, r.Markdown(), "| 0.823 |")
}

func TestLinkLimit(t *testing.T) {
	assert.InDelta(t, 24.31, Cell{Members: 5, Links: Links{Mbit: 200, OneSender: true}}.LinkLimit(), 0.01)
	assert.InDelta(t, 75.96, Cell{Members: 5, Links: Links{Mbit: 500}}.LinkLimit(), 0.01)
}

func TestEveryScenarioIsWrittenAndPlotted(t *testing.T) {
	r, dir := New([]string{"run"}), t.TempDir()
	for _, scenario := range Scenarios {
		cell := Cell{Scenario: scenario, System: URGC, Members: 3, Size: 64, Offered: 100, Links: Links{Mbit: 200}}
		// Zero is the hard case for the axes.
		r.Add(cell, time.Second, Run{Metrics: map[Metric]float64{Rate: 0}, Memory: []MemorySample{{1, 20}}})
		cell.System = Etcd
		r.Add(cell, time.Second, Run{Error: "it broke"})
	}
	require.NoError(t, r.Write(dir))

	again, err := Read(filepath.Join(dir, "results.json"))
	require.NoError(t, err)
	assert.Equal(t, r.Markdown(), again.Markdown())
	for _, scenario := range Scenarios {
		file, err := os.Open(filepath.Join(dir, string(scenario)+"-offloads-off.png"))
		require.NoError(t, err)
		_, err = png.DecodeConfig(file)
		assert.NoError(t, err)
		require.NoError(t, file.Close())
	}
	assert.FileExists(t, filepath.Join(dir, "links.png"))
	_, err = Read(filepath.Join(dir, "results.md"))
	assert.ErrorContains(t, err, "not the benchmark's results.json")
}

func TestAScenarioWhoseRunsAllFailedIsWritten(t *testing.T) {
	r := New([]string{"run"})
	for _, scenario := range Scenarios {
		r.Add(Cell{Scenario: scenario, System: URGC, Members: 3, Size: 64}, time.Second, Run{Error: "it broke"})
	}
	require.NoError(t, r.Write(t.TempDir()))
}

func TestNumber(t *testing.T) {
	for v, want := range map[float64]string{0: "0", 0.00012345: "0.000123", 1284: "1280", 53_049: "53k", 999_900: "1M", 2_345_678: "2.35M"} {
		assert.Equal(t, want, number(v))
	}
}
