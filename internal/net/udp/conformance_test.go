package udp

import (
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic/transport"
)

func TestEveryoneButTheSenderHearsAMulticast(t *testing.T) {
	eachNetwork(t, func(t *testing.T, n network) {
		a, neighbour, far := n.open(t, 0).serve(), n.open(t, 0).serve(), n.open(t, 1).serve()
		a.send(toGroup("hello"))
		neighbour.expect(a, toGroup("hello"))
		far.expect(a, toGroup("hello"))
		// An echo would have come before this.
		far.send(toGroup("answer"))
		a.expect(far, toGroup("answer"))
		far.send(a.letter("private"))
		a.expect(far, a.letter("private"))
		a.send(a.letter("to myself"))
		a.expect(a, a.letter("to myself"))
	})
}

func TestRunsArriveAsTheirDatagrams(t *testing.T) {
	eachNetwork(t, func(t *testing.T, n network) {
		a, b := n.open(t, 0), n.open(t, 1).serve()
		full := a.Info().MaxDatagram
		for _, p := range []transport.Packet{
			run(0, 0), run(0, 100), run(1, 0), run(full, 0), run(10, 1<<20), run(100, 100), run(101, 100),
			run(64*20, 20), run(65*20, 20), run(130, 1), // the kernel's limit on datagrams
			run(65000/full*full+1, full), run(100_000, full), // and on bytes
		} {
			a.send(p)
			b.expect(a, p)
			p.Group, p.Addr = false, b.Info().Addr
			a.send(p)
			b.expect(a, p)
		}
	})
}

func TestBatchesLongerThanASystemCall(t *testing.T) {
	eachNetwork(t, func(t *testing.T, n network) {
		a, b := n.open(t, 0), n.open(t, 1)
		var packets []transport.Packet
		for i := range 70 {
			packets = append(packets, run(20+i, 0), b.letter(strings.Repeat("x", i)))
		}
		a.send(packets...)
		b.serve().expect(a, packets...)
	})
}

func TestABadPacketDoesNotStopTheRest(t *testing.T) {
	eachNetwork(t, func(t *testing.T, n network) {
		a, b := n.open(t, 0), n.open(t, 1).serve()
		otherVersion := "[::1]:9"
		if n.config.Group.Addr().Is6() {
			otherVersion = "127.0.0.1:9"
		}
		for _, bad := range []transport.Packet{
			{}, {Addr: netip.AddrPortFrom(b.Info().Addr.Addr(), 0)}, {Addr: netip.MustParseAddrPort(otherVersion)},
		} {
			require.ErrorContains(t, a.Send([]transport.Packet{toGroup("1"), bad, toGroup("2")}), "cannot send")
			b.expect(a, toGroup("1"), toGroup("2"))
		}
	})
}

func TestADatagramThatIsTooLargeIsLostAlone(t *testing.T) {
	eachNetwork(t, func(t *testing.T, n network) {
		a, b := n.open(t, 0), n.open(t, 1).serve()
		size := a.Info().MaxDatagram + 1
		ragged := run(2*size+9, size)
		a.send(toGroup("1"), run(size, 0), run(2*size, size), ragged, toGroup("2"))
		b.expect(a, toGroup("1"), transport.Packet{Group: true, Data: ragged.Data[2*size:]}, toGroup("2"))
	})
}

func TestGroupsOnOnePortNeverMix(t *testing.T) {
	eachNetwork(t, func(t *testing.T, n network) {
		other := n
		other.config.Group = netip.AddrPortFrom(n.config.Group.Addr().Next(), n.config.Group.Port())
		a, b := n.open(t, 0), n.open(t, 1).serve()
		x, y := other.open(t, 0), other.open(t, 1).serve()
		x.send(toGroup("theirs"))
		y.expect(x, toGroup("theirs"))
		a.send(toGroup("ours"))
		b.expect(a, toGroup("ours"))
	})
}

func TestReceiveBufferIsWhatFits(t *testing.T) {
	eachNetwork(t, func(t *testing.T, n network) {
		n.config.SocketBuffer = 200 << 10
		a, b := n.open(t, 0), n.open(t, 1)
		assert.Equal(t, 1, strings.Count(b.log.String(), "level=WARN"))
		assert.Contains(t, b.log.String(), bufferCure)

		info := b.Info()
		assert.Greater(t, info.ReceiveBuffer, n.config.SocketBuffer/2)
		burst := run(info.ReceiveBuffer, info.MaxDatagram)
		for d := range burst.Datagrams { // singly, which costs the buffer most
			a.send(transport.Packet{Group: true, Data: d})
		}
		b.serve().expect(a, burst)
	})
}

func TestSendIgnoresAReceiverThatNeverReads(t *testing.T) {
	eachPath(t, func(t *testing.T, portable bool) {
		n := onLoopback(t, portable)
		a := n.open(t, 0)
		n.config.SocketBuffer = 64 << 10
		n.open(t, 0)
		burst := run(64<<10, 1024)
		for range 32 {
			a.send(burst)
		}
	})
}

func TestCloseFreesThePortWithoutWaitingForTheHandler(t *testing.T) {
	eachPath(t, func(t *testing.T, portable bool) {
		n := onLoopback(t, portable)
		a := n.open(t, 0)
		entered, release, done := make(chan struct{}), make(chan struct{}), make(chan error, 1)
		go func() { done <- a.Serve(func([]transport.Packet) { close(entered); <-release }) }()
		a.send(a.letter("block"))
		<-entered
		require.ErrorIs(t, a.Serve(nil), errServedTwice)

		n.config.Listen = a.Info().Addr
		_, err := n.try(t, 0)
		require.ErrorIs(t, err, ErrConfig)
		require.ErrorContains(t, err, "stop the program that holds the port")

		require.NoError(t, a.Close())
		require.ErrorIs(t, a.Send([]transport.Packet{toGroup("late")}), net.ErrClosed)
		assert.Equal(t, n.config.Listen, n.open(t, 0).Info().Addr)
		assert.Empty(t, done, "Serve returned while the handler ran")
		close(release)
		require.NoError(t, <-done)
	})
}

func TestCloseAtAnyMomentEndsServe(t *testing.T) {
	eachPath(t, func(t *testing.T, portable bool) {
		n := onLoopback(t, portable)
		before := n.open(t, 0)
		require.NoError(t, before.Close())
		require.NoError(t, before.Serve(nil))

		inside := n.open(t, 0)
		inside.send(inside.letter("close"))
		require.NoError(t, inside.Serve(func([]transport.Packet) { assert.NoError(t, inside.Close()) }))

		for range 20 {
			racing, closed := n.open(t, 0), make(chan error)
			go func() { closed <- racing.Close() }()
			require.NoError(t, racing.Serve(nil))
			require.NoError(t, <-closed)
		}
	})
}

// pingPong returns a function that multicasts a packet and waits until all of
// it has come back by unicast.
func pingPong(tb testing.TB, n network, p transport.Packet) func() {
	a, b := n.open(tb, 0), n.open(tb, 1)
	b.serveWith(func(packets []transport.Packet) {
		for i := range packets {
			packets[i].Group = false
		}
		if err := b.Send(packets); err != nil {
			tb.Error(err)
		}
	})
	back, missing := make(chan struct{}, 1), len(p.Data)
	a.serveWith(func(packets []transport.Packet) {
		for _, echoed := range packets {
			if missing -= len(echoed.Data); missing == 0 {
				missing = len(p.Data)
				back <- struct{}{}
			}
		}
	})
	packets, timeout := []transport.Packet{p}, time.After(3*patience)
	return func() {
		if err := a.Send(packets); err != nil {
			tb.Fatal(err)
		}
		select {
		case <-back:
		case <-timeout:
			tb.Fatal("no answer")
		}
	}
}

// Each round also depends on two wake-ups, so a lost one ends in "no answer".
func TestSteadyStateAllocatesNothing(t *testing.T) {
	eachPath(t, func(t *testing.T, portable bool) {
		assert.Zero(t, testing.AllocsPerRun(500, pingPong(t, onLoopback(t, portable), run(4500, 1000))))
	})
	eachPath(t, func(t *testing.T, portable bool) {
		assert.Zero(t, testing.AllocsPerRun(500, pingPong(t, onLAN(t, portable, "239.7.7.7:7777"), run(4500, 1000))), "on the wildcard")
	})
	t.Run("IPv6", func(t *testing.T) {
		assert.Zero(t, testing.AllocsPerRun(500, pingPong(t, onLAN(t, false, "[ff12::7]:7777"), run(4500, 1000))))
	})
}

func BenchmarkRoundTrip(b *testing.B) {
	for _, load := range []struct {
		name string
		size int
	}{{"64B", 64}, {"44x1472B", 44 * 1472}} {
		for _, path := range []string{"native", "portable"} {
			b.Run(load.name+"/"+path, func(b *testing.B) {
				round := pingPong(b, onLAN(b, path == "portable", "239.7.7.7:7777"), run(load.size, 1472))
				b.ReportAllocs()
				for b.Loop() {
					round()
				}
			})
		}
	}
}
