package pipe_test

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/client/pipe"
	"github.com/urgc/urgc/internal/wire"
)

const maxFrame = 1000

// cable joins two pipes in virtual time. Records go from the first to the second.
type cable struct {
	t             *testing.T
	now           wire.Time
	ends          [2]*pipe.Pipe
	random        *rand.Rand
	loss          float64
	delay, jitter int // in milliseconds
	flying        map[wire.Time][]func()
	payloads      int

	unsent, got [][]byte
	stalled     bool
}

func newCable(t *testing.T, seed uint64, records [][]byte) *cable {
	c := &cable{t: t, random: rand.New(rand.NewPCG(seed, 0)), delay: 1, flying: map[wire.Time][]func(){}, unsent: records}
	for i := range c.ends {
		c.ends[i] = pipe.New(0, maxFrame, 0, func(s *wire.Segment) { c.carry(1-i, append(s.AppendHeader(nil), s.Payload...)) })
	}
	return c
}

func (c *cable) carry(to int, frame []byte) {
	require.LessOrEqual(c.t, len(frame), maxFrame)
	var s wire.Segment
	require.NoError(c.t, s.Decode(frame))
	if s.Seq != 0 {
		c.payloads++
	}
	for again := c.random.Float64() >= c.loss; again; again = c.random.Float64() < c.loss {
		at := c.now + time.Duration(c.delay+c.random.IntN(c.jitter+1))*time.Millisecond
		c.flying[at] = append(c.flying[at], func() { c.ends[to].Receive(c.now, &s) })
	}
}

func (c *cable) run(d time.Duration) {
	for end := c.now + d; c.now < end; c.now += time.Millisecond {
		for _, arrive := range c.flying[c.now] {
			arrive()
		}
		for ; len(c.unsent) != 0 && c.ends[0].Room(); c.unsent = c.unsent[1:] {
			c.ends[0].Write(wire.AppendRecordHeader(nil, wire.RecordSession, len(c.unsent[0])), c.unsent[0])
		}
		for !c.stalled {
			body, _, err := c.ends[1].Peek(wire.MaxRecord)
			if require.NoError(c.t, err); body == nil {
				break
			}
			c.got = append(c.got, bytes.Clone(body))
			c.ends[1].Pop()
		}
		c.ends[0].Flush(c.now)
		c.ends[1].Flush(c.now)
	}
}

func records(n int, sizes ...int) (all [][]byte) {
	source := rand.NewChaCha8([32]byte{})
	for i := range n {
		all = append(all, make([]byte, sizes[i%len(sizes)]))
		_, _ = source.Read(all[i])
	}
	return all
}

func TestRecordsSurviveLossDuplicationAndReordering(t *testing.T) {
	want := records(60, 1, 30, 903, 904, 905, 40_000)
	for seed := range uint64(20) {
		c := newCable(t, seed, want)
		c.loss, c.jitter, c.ends[1].Window = 0.25, int(seed%4)*5, max(pipe.MinWindow, pipe.MaxWindow>>(seed%6))
		for len(c.got) < len(want) && c.now < 2*time.Minute {
			c.run(time.Second)
		}
		require.True(t, assert.ObjectsAreEqual(want, c.got), "seed %d: %d records came", seed, len(c.got))
	}
}

func TestAStalledReaderStopsTheWriterAndALostUpdateDoesNot(t *testing.T) {
	c := newCable(t, 1, records(1000, 900))
	c.stalled = true
	c.run(5 * time.Second)
	assert.Greater(t, len(c.unsent), 1000-pipe.MaxWindow-3)
	c.stalled, c.loss = false, 1
	c.run(10 * time.Millisecond)
	c.loss = 0
	c.run(2 * time.Second)
	assert.Len(t, c.got, 1000)
}

// A timeout that stayed below the round trip would send everything many times over,
// just when the other end is overloaded.
func TestARoundTripLongerThanTheTimeoutIsLearnt(t *testing.T) {
	c := newCable(t, 1, nil)
	c.delay = 100
	for range 20 {
		c.unsent = records(1, 10)
		c.run(time.Second)
	}
	assert.Len(t, c.got, 20)
	assert.Less(t, c.payloads, 30)
}

func TestSlackLosesNothingAndHoldsNoStreamBack(t *testing.T) {
	want := records(60, 1, 30, 903, 904, 905, 40_000)
	for seed := range uint64(10) {
		c := newCable(t, seed, want)
		c.loss, c.ends[0].Window = float64(seed%2)/4, pipe.MinWindow
		c.ends[0].Slack, c.ends[1].Slack = pipe.MaxSlack, pipe.MaxSlack
		for len(c.got) < len(want) && c.now < 2*time.Minute {
			c.run(100 * time.Millisecond)
		}
		require.True(t, assert.ObjectsAreEqual(want, c.got), "seed %d: %d records came", seed, len(c.got))
		if c.loss == 0 {
			assert.Less(t, c.now, 2*time.Second, "a full window must be acknowledged at once")
		}
	}
}

func TestAProbeBringsBackALostUnhurriedSegment(t *testing.T) {
	c := newCable(t, 1, records(1, 10))
	c.ends[0].Slack, c.loss = pipe.MaxSlack, 1
	c.run(20 * time.Millisecond)
	c.loss = 0
	c.run(20 * time.Millisecond)
	require.Empty(t, c.got)
	c.ends[1].Probe(c.now)
	c.run(20 * time.Millisecond)
	assert.Len(t, c.got, 1)
}
