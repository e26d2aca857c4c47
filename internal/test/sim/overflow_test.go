package sim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

// limits collects the rates that members report from now on.
func (s script) limits() *[]wire.Rate {
	var rates []wire.Rate
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		if limit := (wire.Limit{}); wire.KindOf(frame) == wire.KindLimit && limit.Decode(frame) == nil {
			rates = append(rates, limit.Rate)
		}
		return true
	}
	return &rates
}

// overtaking holds back all datagrams for a moment now and then, as one core's queue on a busy host does.
type overtaking struct{}

func (overtaking) Carry(w *World, from, to *Node, datagram []byte) {
	delay := w.LAN.Delay
	if w.now%(50*ms) < 2*ms {
		delay += 3 * ms
	}
	for _, n := range w.Live() {
		if n != from && (to == nil || n == to) {
			w.Arrive(delay, from, n, datagram)
		}
	}
}

func TestABurstThatIsOvertakenIsNotTakenForAFullLink(t *testing.T) {
	s, all := found(t, Options{Founders: 3, Network: overtaking{}, Member: clag.Config{Features: wire.Supported}})
	s.Run(time.Second)
	limits := s.limits()
	defer s.traffic(100*time.Microsecond, 1400, all...)()
	s.Run(500 * ms)
	assert.Empty(t, *limits)
}

// A member that misses turns on the processor reads in bunches, and so sees its link as fast and slow by turns.
func TestAMemberThatPausesDoesNotUnderrateItsLink(t *testing.T) {
	links := &shaped{mbits: 100, hostQueue: 20 * ms}
	s, all := found(t, Options{Founders: 3, Network: links, Member: clag.Config{ReceiveBuffer: 4 << 20, Features: wire.Supported}})
	s.Run(time.Second)
	s.saturate(1024, all...)
	limits := s.limits()
	for range 60 {
		all[s.Rand.IntN(3)].Pause(s.UpTo(25 * ms))
		s.Run(30 * ms)
	}
	const share = 100e6 / 8 / 2
	assert.NotEmpty(t, *limits)
	for _, rate := range *limits {
		assert.Greater(t, float64(rate), 0.8*share)
	}
}
