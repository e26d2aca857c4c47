package link

import (
	"bytes"
	"crypto/fips140"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

func sealing(limit int) func(*Config) { return func(c *Config) { c.SealLimit = limit } }

func TestNoKeySealsMoreThanHalfOfWhatQUICAllows(t *testing.T) {
	if testing.Short() {
		t.Skip("it seals four million datagrams")
	}
	const allowed = 1 << 23 // RFC 9001, section 6.6
	var counts []int
	var last session
	a := newEnd(1, testKey, func(c *Config) {
		c.Send = func(packets []transport.Packet) {
			for _, p := range packets {
				for d := range p.Datagrams {
					if s := readHeader(d).session; s != last {
						last, counts = s, append(counts, 0)
					}
					counts[len(counts)-1]++
				}
			}
		}
	})
	frame := []byte("frame")
	for range allowed/2 + 5 {
		a.Send(wire.Everyone, testGroup, frame, nil)
	}
	a.Flush()
	assert.Equal(t, []int{allowed / 2, 5}, counts)
}

func TestRollsLoseNothingAndLetNothingInTwice(t *testing.T) {
	// The run passes through zero, and frames in parts straddle the rolls.
	a, b := newEnd(1, testKey, sealing(3), func(c *Config) { c.Run = 1<<32 - 2 }), newEnd(2, testKey)
	datagrams := a.datagrams(frameOf(5), frameOf(5000), frameOf(500), frameOf(7000), frameOf(6))
	runs := map[uint32]int{}
	var sizes []int
	for _, d := range slices.Backward(datagrams) {
		runs[readHeader(d).session.run]++
		if f, ok := b.Open(0, here, bytes.Clone(d)); ok {
			assert.Equal(t, frameOf(len(f.Bytes)), f.Bytes)
			sizes = append(sizes, len(f.Bytes))
		}
	}
	assert.Equal(t, map[uint32]int{1<<32 - 2: 3, 1<<32 - 1: 3, 0: 3, 1: 3}, runs)
	assert.Equal(t, []int{6, 7000, 500, 5000, 5}, sizes)
	assert.Zero(t, b.Drops())
	for _, d := range datagrams {
		assert.False(t, b.takes(d))
	}
	assert.Equal(t, Drops{Replayed: uint64(len(datagrams))}, b.Drops())
}

func TestARollKeepsToTheNewestGroupKey(t *testing.T) {
	next := [32]byte{9}
	a, b := newEnd(1, testKey, sealing(2)), newEnd(2, &next)
	a.SetKeys([][32]byte{next, *testKey})
	for range 5 {
		assert.True(t, b.takes(a.datagram()))
	}
}

func TestALinkWithNoKeyNeverRolls(t *testing.T) {
	for _, d := range newEnd(1, nil, sealing(1)).datagrams(frameOf(5), frameOf(5), frameOf(5)) {
		assert.EqualValues(t, 9, readHeader(d).session.run)
	}
}

func TestRollsAreNotTakenForATwin(t *testing.T) {
	var c cloud
	a, b := c.start(), c.start(addrOf(1))
	a.keyring.limit, b.keyring.limit = 1, 1
	own := a.datagrams(frameOf(5), frameOf(5), frameOf(5))
	c.run(2 * time.Second)
	require.Greater(t, b.keyring.self.run, b.keyring.firstRun+5)
	for _, d := range own {
		a.Open(c.now, there, d) // as multicast loops them back
	}
	for _, e := range c.ends {
		assert.Equal(t, twins{neighbors: &e.neighbors, outbox: &e.outbox}, e.twins)
		assert.Zero(t, e.Drops())
		assert.Zero(t, e.neighbors.all[0].sessions.hintAt)
		assert.Len(t, e.recipients(), 1)
	}
}

func TestALinkThatIsRefusedItsCipherDropsAndGoesOn(t *testing.T) {
	if !fips140.Enforced() {
		again := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
		again.Env = append(os.Environ(), "GODEBUG=fips140=only")
		out, err := again.CombinedOutput()
		require.NoError(t, err, "%s", out)
		require.Contains(t, string(out), "--- PASS")
		return
	}
	require.ErrorContains(t, CheckCipher(), "fips140=on,")
	a, b := newEnd(1, testKey, sealing(2)), newEnd(2, testKey)
	assert.Empty(t, a.datagrams(frameOf(5)), "nothing leaves in the clear")

	// A program may exempt some of the goroutines that call a link, and not others.
	var first []byte
	fips140.WithoutEnforcement(func() { first = a.datagram() })
	assert.Len(t, a.datagrams(frameOf(5), frameOf(5)), 1, "a spent key seals no more")
	assert.False(t, b.takes(first))
	fips140.WithoutEnforcement(func() {
		assert.True(t, b.takes(first))
		assert.True(t, b.takes(a.datagram()))
	})
}
