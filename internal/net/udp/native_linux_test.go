package udp

import (
	"errors"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/uic/transport"
)

func (m *member) native() *native {
	n, ok := m.state.Load().path.(*native)
	require.True(m.tb, ok)
	return n
}

func TestARunCrossesAsOnePacket(t *testing.T) {
	n := onLoopback(t, false)
	a, b := n.open(t, 0), n.open(t, 0).serve()
	p := run(44*1472, 1472)
	a.send(p)
	b.expect(a, p)
	assert.Equal(t, 1, b.packets)
}

func TestEchoesNeverLeaveTheKernel(t *testing.T) {
	for _, group := range []string{"239.7.7.7:7777", "[ff12::7]:7777"} {
		n := onLAN(t, false, group)
		a, witness := n.open(t, 0), n.open(t, 0).serve()
		p := run(3000, 1000)
		a.send(p)
		witness.expect(a, p)
		_, _, err := unix.Recvfrom(a.native().fds[sharedSocket], make([]byte, 1), unix.MSG_DONTWAIT)
		assert.ErrorIs(t, err, unix.EAGAIN)
	}
}

func TestTruncatedPacketsAreDropped(t *testing.T) {
	n := onLoopback(t, false)
	a, b := n.open(t, 0), n.open(t, 0)
	in := &b.native().receiver.inboxes[sharedSocket]
	for i := range in.envelopes {
		in.envelopes[i].payload.SetLen(100)
	}
	whole := run(100, 0)
	a.send(run(101, 0), run(120, 60), whole)
	b.serve().expect(a, whole)
}

func TestGSOTurnsOffWhenTheKernelRefusesIt(t *testing.T) {
	for name, refuse := range map[string]func(*native){
		"EINVAL": func(n *native) { // GSO needs checksums
			require.NoError(t, unix.SetsockoptInt(n.fds[ownSocket], unix.SOL_SOCKET, unix.SO_NO_CHECK, 1))
		},
		"EIO": func(n *native) {
			transmit := n.sender.transmit
			n.sender.transmit = func(headers []mmsghdr) (int, unix.Errno) {
				if headers[0].Controllen > 0 {
					return 0, unix.EIO
				}
				return transmit(headers[:1])
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			n := onLoopback(t, false)
			a, b := n.open(t, 0), n.open(t, 0).serve()
			refuse(a.native())
			packets := []transport.Packet{toGroup("before"), run(100*50+1, 50), toGroup("after")}
			for range 2 {
				a.send(packets...)
				b.expect(a, packets...)
				assert.False(t, a.native().sender.gso)
			}
		})
	}
}

func TestOtherFailuresAreLossAndLeaveGSOOn(t *testing.T) {
	// A bad destination fails the run with EINVAL, and then both its datagrams.
	for errno, failures := range map[unix.Errno]int{unix.ENOBUFS: 1, unix.EPERM: 1, unix.EINVAL: 3} {
		n := onLoopback(t, false)
		a, b := n.open(t, 0), n.open(t, 0).serve()
		s := &a.native().sender
		transmit := s.transmit
		s.transmit = func(headers []mmsghdr) (int, unix.Errno) {
			if failures--; failures >= 0 {
				return 0, errno
			}
			return transmit(headers)
		}
		require.ErrorIs(t, a.Send([]transport.Packet{run(200, 100), toGroup("next")}), errno)
		b.expect(a, toGroup("next"))
		assert.True(t, s.gso)
	}
}

func TestNoDescriptorLeaks(t *testing.T) {
	count := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		require.NoError(t, err)
		return len(entries)
	}
	before := count()
	eachPath(t, func(t *testing.T, portable bool) {
		n := onLoopback(t, portable)
		a := n.open(t, 0)
		n.open(t, 0).serve()
		n.config.Listen = a.Info().Addr
		_, err := n.try(t, 0)
		require.Error(t, err)
	})
	assert.Equal(t, before, count())
}

func TestAUnicastWaitsForEarlierMulticastsButNotForAFlood(t *testing.T) {
	for name, batches := range map[string]int{"backlog": 3, "flood": 2 * maxOvertaken} {
		t.Run(name, func(t *testing.T) {
			epoll, err := unix.EpollCreate1(0)
			require.NoError(t, err)
			defer unix.Close(epoll)
			// A socket pair has a datagram queued once it is written, as UDP need not.
			r := &receiver{router: &router{}}
			var ends [socketCount]int
			for i := range ends {
				pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
				require.NoError(t, err)
				t.Cleanup(func() { assert.NoError(t, errors.Join(unix.Close(pair[0]), unix.Close(pair[1]))) })
				r.inboxes[i].init(pair[0], i == sharedSocket, false)
				r.inboxes[i].unread, ends[i] = true, pair[1]
			}
			write := func(socket, count int) {
				for range count {
					_, err := unix.Write(ends[socket], []byte{1})
					require.NoError(t, err)
				}
			}
			write(ownSocket, 1)
			for waited := range batches + 1 {
				if waited < batches {
					write(sharedSocket, receiveBatch)
				}
				packets, err := r.receive(epoll)
				require.NoError(t, err)
				require.NotEmpty(t, packets)
				if !packets[len(packets)-1].Group {
					assert.Equal(t, min(batches, maxOvertaken), waited)
					return
				}
			}
			t.Fatal("the unicast never came")
		})
	}
}
