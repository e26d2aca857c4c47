package sim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

// 1. c alone gets the start of a's early message, with a vouch, and a loses it in a power cut.
// 2. a uses those chunk numbers again, while c hears of no final entry.
// 3. A vouch of the new run begins just where that of the old one ended.
func TestAReaderThatLagsJoinsNoChunksOfTwoRuns(t *testing.T) {
	s, n := sealedGroup(t, 3, func(o *Options) { o.Member.Early = true })
	a, b, c := n[0], n[1], n[2]
	s.Block(a, b)
	s.Block(c, b)
	stall(a)
	var vouched, last wire.Seq
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		var vouch wire.Vouch
		if from == a && vouch.Decode(frame) == nil {
			vouched = vouch.UpTo
		}
		return from == a && (wire.KindOf(frame) == wire.KindData || wire.KindOf(frame) == wire.KindVouch)
	}
	require.True(t, a.SendEarly(50_000))
	s.Run(ms)
	require.NotZero(t, vouched)
	lose(a)
	s.Run(10 * ms)

	s.OnFrame = nil
	s.Heal()
	s.Partition(c)
	a = s.Start(0)
	s.say(a, b)
	s.Heal()
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		var vouch wire.Vouch
		if from == a && vouch.Decode(frame) == nil {
			last = vouch.UpTo
		}
		return wire.KindOf(frame) != wire.KindLog
	}
	for range 60 {
		require.True(t, a.Send(1300))
		s.Run(200 * ms)
	}
	require.NoError(t, s.Err())
	require.Greater(t, last, vouched+10)
	s.OnFrame = nil
	s.settle(10*time.Second, a, b, c)
}

// The new run of a sends nothing, so the log never reaches the last chunk of what c has had.
func TestAReaderLearnsAtOnceThatARestartHasVoidedItsEarlyMessage(t *testing.T) {
	s, n := sealedGroup(t, 3, func(o *Options) { o.Member.Early = true })
	a, b, c := n[0], n[1], n[2]
	stall(a)
	s.whisper(a, c, 6000)
	lose(a)
	s.Heal()
	s.Partition(c)
	a = s.Start(0)
	s.until(5*time.Second, "a may send", a.canSend)
	s.Heal()
	s.ends(5*time.Second, c, clag.ErrUnordered)
	s.say(a, b)
}
