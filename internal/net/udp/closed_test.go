package udp

import (
	"net"
	"net/netip"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic/transport"
)

func TestOnlyAClosedPortRefuses(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Go turns these reports off on Windows")
	}
	loopback := netip.MustParseAddrPort("127.0.0.1:0")
	asker := &Transport{}
	asker.state.Store(&state{info: transport.Info{Addr: loopback}})
	paused, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(loopback))
	require.NoError(t, err)
	addr := netip.MustParseAddrPort(paused.LocalAddr().String())

	assert.False(t, asker.Refuses(addr, []byte("?")))
	require.NoError(t, paused.Close())
	assert.True(t, asker.Refuses(addr, []byte("?")))
}
