//go:build linux

package e2e

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/atomic"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/internal/test/harness"
)

type countingWriter struct{ atomic.Int64 }

func (w *countingWriter) Write(p []byte) (int, error) {
	w.Add(int64(len(p)))
	return len(p), nil
}

// The shares are counted over a number of bytes, not a time, and the link is slow
// enough to be the limit on a busy machine too.
func TestSharingASlowLinkWithTCPStarvesNeither(t *testing.T) {
	slow(t)
	t.Parallel()
	for name, founders := range map[string]string{"of a majority": "ab", "of a minority": "abc"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			shareWithTCP(t, newGroup(t, founders))
		})
	}
}

func shareWithTCP(t *testing.T, g *group) {
	const rate, line, total = 1_250_000, 1000, 8_000_000
	require.NoError(t, g.Host("b").Limit(rate, 40*time.Millisecond))
	members := g.Found()

	// Reno is in every kernel, and gives way sooner than its successors.
	reno := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		outer := raw.Control(func(fd uintptr) { err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno") })
		return errors.Join(outer, err)
	}}
	var listener net.Listener
	var out net.Conn
	at := netip.AddrPortFrom(g.Host("b").IPv4, 9000).String()
	require.NoError(t, g.Host("b").Do(func() (err error) { listener, err = net.Listen("tcp", at); return err }))
	defer listener.Close()
	require.NoError(t, g.LAN.Hosts[len(members)].Do(func() (err error) { out, err = reno.Dial("tcp", at); return err }))
	defer out.Close()
	in, err := listener.Accept()
	require.NoError(t, err)
	defer in.Close()
	var tcp countingWriter
	go func() { _, _ = io.Copy(&tcp, in) }()
	go func() { _, _ = out.Write(make([]byte, 3*total)) }()
	members[0].Input.Write(harness.MaxLines, line, 0)

	carried := func(bytes int) (ours, theirs int) {
		harness.Await(t, "the link to carry enough", func() bool {
			ours, theirs = line*members[1].Output().Heard[members[0].Input.ID], int(tcp.Load())
			return ours+theirs >= bytes
		})
		return ours, theirs
	}
	oursBefore, theirsBefore := carried(total / 4)
	start := time.Now()
	ours, theirs := carried(total)
	share := float64(ours-oursBefore) / float64(ours-oursBefore+theirs-theirsBefore)
	t.Logf("the group had %.0f%% of what arrived, and TCP %.0f%% of the link", 100*share, 100*float64(theirs-theirsBefore)/time.Since(start).Seconds()/rate)
	assert.InDelta(t, 0.5, share, 0.4, "neither is left under a tenth")
	harness.RequireOneView(members...)
}
