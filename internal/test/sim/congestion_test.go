package sim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

// bottleneck is a LAN with one slow link, whose queue drops what does not fit.
type bottleneck struct {
	slow             Host
	freeAt           wire.Time
	offered, dropped int
}

const perByte, mostWait = time.Microsecond, 40 * ms

func (b *bottleneck) Carry(w *World, from, to *Node, datagram []byte) {
	for _, n := range w.Live() {
		switch wait := max(b.freeAt-w.now, 0); {
		case n == from || to != nil && n != to:
		case n.Host != b.slow:
			w.LAN.carry(w, from, n, datagram)
		case wait > mostWait:
			b.offered, b.dropped = b.offered+1, b.dropped+1
		default:
			b.offered++
			b.freeAt = w.now + wait + time.Duration(len(datagram))*perByte
			w.Arrive(b.freeAt-w.now, from, n, datagram)
		}
	}
}

func TestASlowLinkIsFilledAndNotFlooded(t *testing.T) {
	link := &bottleneck{slow: 1}
	s, all := found(t, Options{Founders: 2, Network: link, Member: clag.Config{ReceiveBuffer: 4 << 20}})
	for range 4000 {
		all[0].Send(1000)
	}
	s.settle(5500*ms, all...)
	assert.Less(t, link.dropped, link.offered/10)
}

func TestAMemberBehindASlowLinkCostsNobodyItsPlace(t *testing.T) {
	for seed := range uint64(2) {
		s, all := found(t, Options{Seed: seed, Founders: 3, Network: &bottleneck{slow: 1}, Member: clag.Config{HistoryBytes: 8 << 20}})
		s.LAN.Jitter = s.UpTo(5 * ms)
		for range 10_000 {
			all[0].Send(1000)
		}
		s.settle(20*time.Second, all...)
		assert.EqualValues(t, 1, viewNumber(all[0]))
	}
}

// Each refusal answers every open question, so asking again at once would double
// the traffic on every round trip.
func TestAnExcludedMemberStopsAskingForWhatIsGone(t *testing.T) {
	s, all := found(t, Options{Founders: 3, Member: clag.Config{K: 1, ExcludeAfter: 500 * ms, Grace: 20 * ms}})
	s.LAN.Jitter = 50 * time.Microsecond
	out := all[0]
	out.SmallOnly, out.Mute = true, true
	all[1].Send(1000)
	all[1].Send(10)
	s.Run(10 * ms)
	out.Deaf = true
	stop := s.traffic(10*ms, 10, all[1])
	s.view(2*time.Second, all[1:]...)
	s.Run(100 * ms)
	stop()
	// With no majority to hand over to, it lingers.
	s.Block(all[1], all[2])
	s.Block(all[2], all[1])
	s.Run(2 * time.Second)
	out.Deaf, out.Mute = false, false
	before := out.Status().Counters.Recoveries
	s.Run(500 * ms)
	assert.ErrorIs(t, out.Entity.Suicide(), clag.ErrExcluded)
	assert.Less(t, out.Status().Counters.Recoveries-before, uint64(100))
}
