package main

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/bench/internal/report"
)

// The run itself fails unless each job is done once, and its acknowledgement is recorded.
func TestJobsAreAllAcknowledged(t *testing.T) {
	assert.Contains(t, measure(t, "--members 3 --scenarios jobs")["urgc jobs"].Metrics, report.Rate)
}
