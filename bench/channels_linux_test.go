package main

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/bench/internal/report"
)

func TestChannelsAreMeasuredWithinASiteAndAcrossALink(t *testing.T) {
	if testing.Short() {
		t.Skip("each run waits for two sites")
	}
	results := measure(t, "--members 3 --systems urgc --scenarios channel,channel-link")
	assert.Positive(t, results["urgc channel"].Metrics[report.OverGroup].Median)
	link := results["urgc channel-link"].Metrics
	assert.Contains(t, link, report.WireShare)
	assert.Greater(t, min(link[report.WorstP50].Median, link[report.RoundTrip].Median), 40e3, "faster than the link")
}
