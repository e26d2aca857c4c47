package link

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

const testGroup wire.GroupID = 0x0102030405060708

var (
	testKey = &[32]byte{1, 2, 3}
	here    = netip.MustParseAddrPort("127.0.0.1:1")
	there   = netip.MustParseAddrPort("127.0.0.2:2")
)

// end is a link that keeps what it sends.
type end struct {
	*Link
	sent []transport.Packet
}

func newEnd(id wire.MemberID, key *[32]byte, options ...func(*Config)) *end {
	e := &end{}
	cfg := Config{Key: key, Cluster: "test", Self: id, Run: 9, Counter: 4000, MaxDatagram: 1472}
	cfg.Send = func(packets []transport.Packet) {
		for _, p := range packets {
			p.Data = bytes.Clone(p.Data)
			e.sent = append(e.sent, p)
		}
	}
	for _, option := range options {
		option(&cfg)
	}
	e.Link = New(cfg)
	return e
}

func (e *end) datagrams(frames ...[]byte) (all [][]byte) {
	e.sent = nil
	for _, frame := range frames {
		e.Send(wire.Everyone, testGroup, frame[:1], frame[1:])
	}
	e.Flush()
	for _, p := range e.sent {
		all = slices.AppendSeq(all, p.Datagrams)
	}
	return all
}

func (e *end) datagram() []byte { return e.datagrams([]byte("frame"))[0] }

func (e *end) takes(datagram []byte) bool {
	_, ok := e.Open(0, here, bytes.Clone(datagram))
	return ok
}

func frameOf(size int) []byte {
	frame := make([]byte, size)
	for i := range frame {
		frame[i] = byte(1 + i%251)
	}
	return frame
}

func inBothModes(t *testing.T, test func(t *testing.T, key *[32]byte)) {
	t.Run("sealed", func(t *testing.T) { test(t, testKey) })
	t.Run("insecure", func(t *testing.T) { test(t, nil) })
}

func TestFramesOfEverySize(t *testing.T) {
	inBothModes(t, func(t *testing.T, key *[32]byte) {
		a, b := newEnd(1, key, func(c *Config) { c.MaxDatagram = MinDatagram }), newEnd(2, key)
		most, part := a.MaxFrame(), a.MaxFrame()-wire.PartHeader
		for size, count := range map[int]int{1: 1, most: 1, most + 1: 2, 2 * part: 2, 2*part + 1: 3, wire.MaxParts * part: wire.MaxParts} {
			datagrams := a.datagrams(frameOf(size))
			require.Len(t, datagrams, count)
			for i, d := range slices.Backward(datagrams) {
				assert.LessOrEqual(t, len(d), MinDatagram)
				got, ok := b.Open(0, here, d)
				if require.Equal(t, i == 0, ok); ok {
					assert.Equal(t, Frame{1, testGroup, frameOf(size)}, got)
				}
			}
		}
		assert.Zero(t, b.Drops())
		assert.Empty(t, b.parts.byName)
	})
}

// This builds datagrams from docs/design/wire.md alone.
func TestDatagramIsAsDocumented(t *testing.T) {
	tag := sha256.Sum256([]byte("test"))
	head := slices.Concat([]byte{'U', 1, 1}, tag[:2], []byte{0, 0, 0, 0, 0, 0, 0, 7, 0, 0, 0, 9}, binary.BigEndian.AppendUint64(nil, 1001))
	body := []byte("\x01\x02\x03\x04\x05\x06\x07\x08frame")
	key, err := hkdf.Key(sha256.New, testKey[:], head[5:17], "urgc 1 test", 32)
	require.NoError(t, err)
	block, err := aes.NewCipher(key)
	require.NoError(t, err)
	gcm, err := cipher.NewGCM(block)
	require.NoError(t, err)
	assert.Equal(t, gcm.Seal(bytes.Clone(head), head[13:], body, head), newEnd(7, testKey).datagram())

	head[2] = 0
	sum := crc32.Checksum(slices.Concat([]byte("test"), head, body), crc32.MakeTable(crc32.Castagnoli))
	assert.Equal(t, binary.BigEndian.AppendUint32(slices.Concat(head, body), sum), newEnd(7, nil).datagram())
}

func assertRefused(t *testing.T, key *[32]byte, datagram []byte, want Drops, what string) {
	t.Helper()
	b := newEnd(0xbbbb, key)
	assert.False(t, b.takes(datagram), what)
	assert.Equal(t, want, b.Drops(), what)
	assert.Zero(t, b.peers, what)
}

func TestStrangersAreCountedAndForgotten(t *testing.T) {
	good := newEnd(1, testKey).datagram()
	otherCluster := newEnd(1, testKey, func(c *Config) { c.Cluster = "other" }).datagram()
	assertRefused(t, testKey, newEnd(1, &[32]byte{4}).datagram(), Drops{Damaged: 1}, "another key")
	assertRefused(t, testKey, otherCluster, Drops{OtherCluster: 1}, "another cluster")
	assertRefused(t, testKey, newEnd(1, nil).datagram(), Drops{OtherMode: 1}, "insecure")
	assertRefused(t, nil, good, Drops{OtherMode: 1}, "sealed")
	assertRefused(t, testKey, []byte{magic, version + 1}, Drops{OtherVersion: 1}, "a later version, of any length")
	assertRefused(t, testKey, append(good, make([]byte, MaxDatagram)...)[:MaxDatagram+1], Drops{Oversized: 1}, "oversized")
	assertRefused(t, testKey, newEnd(wire.Everyone, testKey).datagram(), Drops{Malformed: 1}, "from nobody")
	assertRefused(t, testKey, newEnd(0xbbbb, testKey).datagram(), Drops{}, "our own, looped back")

	twin := ""
	for i := 0; clusterTag(twin) != clusterTag("test"); i++ {
		twin = fmt.Sprint(i)
	}
	inBothModes(t, func(t *testing.T, key *[32]byte) {
		assertRefused(t, key, newEnd(1, key, func(c *Config) { c.Cluster = twin }).datagram(), Drops{Damaged: 1}, "another cluster with our tag")
	})
}

func TestEveryChangeIsCaught(t *testing.T) {
	inBothModes(t, func(t *testing.T, key *[32]byte) {
		a, b := newEnd(0xaa00aa, key), newEnd(0xbbbb, key)
		require.True(t, b.takes(a.datagram()))
		known := *b.peers.last
		good := a.datagram()
		for bit := range 8 * len(good) {
			want := Drops{Damaged: 1}
			switch at := bit / 8; {
			case at == 0:
				want = Drops{Malformed: 1}
			case at == 1:
				want = Drops{OtherVersion: 1}
			case bit == 16:
				want = Drops{OtherMode: 1}
			case at == 3 || at == 4:
				want = Drops{OtherCluster: 1}
			}
			bad := bytes.Clone(good)
			bad[bit/8] ^= 1 << (bit % 8)
			assertRefused(t, key, bad, want, fmt.Sprint("bit ", bit))
			_, ok := b.Open(5, there, bad)
			assert.False(t, ok)
		}
		for n := range good {
			want := Drops{Damaged: 1}
			if n <= len(good)-len("frame") {
				want = Drops{Malformed: 1}
			}
			assertRefused(t, key, good[:n], want, fmt.Sprint("length ", n))
		}
		assert.Len(t, b.peers.sessions, 1)
		assert.Equal(t, known, *b.peers.find(a.keyring.self))
		assert.True(t, b.takes(good))
	})
}

func TestReplays(t *testing.T) {
	inBothModes(t, func(t *testing.T, key *[32]byte) {
		a, b := newEnd(1, key), newEnd(2, key)
		large := a.datagrams(frameOf(bulkSize))[0]
		small := a.datagrams(slices.Repeat([][]byte{frameOf(1)}, 9000)...)
		assert.True(t, b.takes(small[0]))
		assert.False(t, b.takes(small[0]))
		assert.True(t, b.takes(small[8999]))
		assert.True(t, b.takes(small[8999-8128]), "late, but within the window")
		assert.True(t, b.takes(large), "large frames have their own window")

		known := *b.peers.last
		for _, i := range []int{8999, 8999 - 8128, 0, 8999 - 8192} {
			_, ok := b.Open(5, there, bytes.Clone(small[i]))
			assert.False(t, ok, "datagram %d", i)
		}
		assert.Equal(t, Drops{Replayed: 5}, b.Drops())
		assert.Equal(t, known, *b.peers.last)
	})
}

func TestWindowAgainstASet(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var w window
	seen, top := map[uint64]bool{}, uint64(0)
	for range 200_000 {
		counter := max(top, 1<<40) + 20 - random.Uint64N(9000)
		if random.IntN(2000) == 0 {
			counter += random.Uint64N(30_000)
		}
		fresh, newest := w.admit(counter)
		if newest != (counter > top) || fresh && seen[counter] || !fresh && !seen[counter] && counter+8128 >= top {
			t.Fatalf("counter %d with top %d: fresh %v, newest %v, seen %v", counter, top, fresh, newest, seen[counter])
		}
		seen[counter], top = true, max(top, counter)
	}
}

func TestNoNonceIsUsedTwice(t *testing.T) {
	for _, start := range []uint64{0, 1<<64 - 1} {
		a := newEnd(1, testKey, func(c *Config) { c.Counter = start })
		nonces := map[string]bool{}
		datagrams := a.datagrams(slices.Repeat([][]byte{frameOf(1), frameOf(bulkSize), frameOf(3000)}, 500)...)
		for _, d := range datagrams {
			nonces[string(d[nonceAt:headerSize])] = true
		}
		assert.Len(t, nonces, 2500)
	}
}

func TestEachIncarnationHasItsOwnKey(t *testing.T) {
	streams := map[string]bool{}
	for _, s := range []sealer{
		newSealer(testKey, "test", session{1, 1}), newSealer(testKey, "test", session{2, 1}),
		newSealer(testKey, "test", session{1, 2}), newSealer(testKey, "other", session{1, 1}),
	} {
		streams[string(s.aead.Seal(nil, make([]byte, 12), make([]byte, 16), nil))] = true
	}
	assert.Len(t, streams, 4)
}

func TestPartsOfRepeatsAddUp(t *testing.T) {
	a, b := newEnd(1, testKey), newEnd(2, testKey)
	first, second := a.datagrams(frameOf(3000)), a.datagrams(frameOf(3000))
	assert.False(t, b.takes(first[0]))
	assert.False(t, b.takes(second[0]))
	assert.False(t, b.takes(first[2]))
	assert.True(t, b.takes(second[1]))

	narrow := newEnd(3, testKey, func(c *Config) { c.MaxDatagram = 1300 }).datagrams(frameOf(3000))
	for _, d := range [][]byte{narrow[0], first[1], narrow[2]} {
		assert.False(t, b.takes(d), "parts cut for two MTUs make no frame")
	}
	for i := range 3 * maxAssemblies {
		assert.False(t, b.takes(a.datagrams(frameOf(2000 + i))[0]))
	}
	assert.Len(t, b.parts.byName, maxAssemblies)

	assert.False(t, b.takes(a.datagrams([]byte{byte(wire.KindPart), 1})[0]))
	assert.Equal(t, Drops{Malformed: 1}, b.Drops())
}

func TestAddressesAndRuns(t *testing.T) {
	a, b := newEnd(1, testKey), newEnd(2, testKey)
	older, newer := b.datagram(), b.datagram()
	a.Open(0, there, newer)
	a.Open(0, here, older) // a late datagram does not move its sender

	const seal = headerSize + groupSize + tagSize
	for _, send := range [][2]int{{0, 100}, {0, 100}, {0, 40}, {0, 40}, {0, 100}, {2, 100}, {2, 100}, {3, 100}} {
		a.Send(wire.MemberID(send[0]), testGroup, frameOf(send[1]-1), []byte{1})
	}
	assert.Empty(t, a.sent)
	a.Flush()
	a.Flush()
	type run struct {
		addr           netip.AddrPort
		group          bool
		bytes, segment int
	}
	var got []run
	for _, p := range a.sent {
		got = append(got, run{p.Addr, p.Group, len(p.Data), p.Segment})
		for d := range p.Datagrams {
			assert.True(t, b.takes(d))
		}
	}
	assert.Equal(t, []run{
		{group: true, bytes: 240 + 3*seal, segment: 100 + seal},
		{group: true, bytes: 40 + seal},
		{group: true, bytes: 100 + seal},
		{addr: there, bytes: 200 + 2*seal, segment: 100 + seal},
		{group: true, bytes: 100 + seal}, // its address is not known
	}, got)

	for range 1000 {
		a.Send(wire.Everyone, testGroup, frameOf(1000), nil)
		require.Less(t, len(a.outbox.out), flushAt)
	}
}

func TestPeerTableIsBounded(t *testing.T) {
	b, steady := newEnd(1, nil), newEnd(2, nil)
	for i := range maxPeers + 100 {
		for _, from := range []*end{newEnd(wire.MemberID(10+i), nil), steady} {
			_, ok := b.Open(wire.Time(i), there, from.datagram())
			require.True(t, ok)
		}
	}
	assert.Len(t, b.peers.sessions, maxPeers)
	assert.Len(t, b.peers.latest, maxPeers)
	assert.Equal(t, there, b.peers.address(2))
	assert.Zero(t, b.peers.address(110), "the longest silent made room")
	assert.Equal(t, there, b.peers.address(111))
}

func TestNoAllocation(t *testing.T) {
	inBothModes(t, func(t *testing.T, key *[32]byte) {
		b, frame, opened := newEnd(2, key), frameOf(1400), 0
		a := newEnd(1, key, func(c *Config) {
			c.Send = func(packets []transport.Packet) {
				for _, p := range packets {
					for d := range p.Datagrams {
						if _, ok := b.Open(0, here, d); ok {
							opened++
						}
					}
				}
			}
		})
		assert.Zero(t, testing.AllocsPerRun(99, func() {
			a.Send(wire.Everyone, testGroup, frame[:17], frame[17:])
			a.Send(2, testGroup, frame[:30], nil)
			a.Flush()
		}))
		assert.Equal(t, 200, opened)
	})
}

func FuzzOpen(f *testing.F) {
	for _, key := range []*[32]byte{testKey, nil} {
		for _, d := range newEnd(1, key).datagrams(frameOf(10), frameOf(1500)) {
			f.Add(d)
		}
	}
	// Every first byte, so that a plain test run tries each new kind of frame.
	for kind := range 256 {
		f.Add([]byte{byte(kind)})
	}
	f.Add(append([]byte{byte(wire.KindBeacon)}, frameOf(1500)...)) // it goes in parts
	f.Fuzz(func(t *testing.T, input []byte) {
		for _, key := range []*[32]byte{testKey, nil} {
			b := newEnd(2, key)
			if b.takes(input) {
				require.False(t, b.takes(input), "a replay")
				require.Equal(t, Drops{Replayed: 1}, b.Drops())
			} else if drops := b.Drops(); drops != (Drops{}) && drops.Malformed == 0 {
				require.Zero(t, b.peers)
			}
		}
		// No search finds a checksum, so the input is also sent as a frame.
		a, b := newEnd(1, nil), newEnd(2, nil)
		if len(input) == 0 || len(input) > MaxDatagram {
			return
		}
		var got Frame
		for _, d := range a.datagrams(input) {
			got, _ = b.Open(0, here, d)
		}
		switch wire.KindOf(input) {
		case wire.KindPart: // gives the frame that it completes, if any
		case wire.KindBeacon:
			require.Empty(t, got.Bytes, "a beacon ends in the link")
		default:
			require.Equal(t, input, got.Bytes)
		}
	})
}
