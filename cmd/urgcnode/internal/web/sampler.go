package web

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/atomic"

	"github.com/urgc/urgc/uic"
)

// sampleGap keeps the timing of input lines from costing anything at full rate.
const sampleGap = 10 * time.Millisecond

func newConfirmHistogram() prometheus.Histogram {
	return prometheus.NewHistogram(prometheus.HistogramOpts{
		Name: "urgc_confirm_duration_seconds", Help: "From sending a message to its confirmation: every post, and a sample of input lines.",
		Buckets: prometheus.ExponentialBuckets(50e-6, 2, 18),
	})
}

// sampler times one submitted message at a time.
type sampler struct {
	member  *uic.Member
	confirm prometheus.Histogram
	busy    atomic.Bool
}

func (s *sampler) submit(ctx context.Context, msg uic.Message) (uic.Ticket, error) {
	if s.busy.Load() || s.busy.Swap(true) {
		return s.member.Submit(ctx, msg)
	}
	ticket, err := s.member.Submit(ctx, msg)
	// The clock starts here, or the first line would count the wait for the founders.
	start := time.Now()
	go func() {
		if err == nil && s.member.Await(ctx, ticket) == nil {
			s.confirm.Observe(time.Since(start).Seconds())
		}
		time.AfterFunc(sampleGap, func() { s.busy.Store(false) })
	}()
	return ticket, err
}
