package uic_test

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

func TestAFounderThatIsSlowIsNotTakenForAnOldRelease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := transport.NewNetwork(transport.NetworkOptions{})
		network.SetDelay(1500*time.Millisecond, 0)
		time.AfterFunc(12*time.Second, func() { network.SetDelay(0, 0) })
		var last *uic.Member
		for _, name := range []string{"a", "b", "c"} {
			member, err := uic.Open(uic.Config{
				Name: name, Peers: []string{"a", "b", "c"}, Insecure: true, ExcludeAfter: time.Minute,
				Transport: network.Attach(), Logger: slog.New(slog.DiscardHandler),
			})
			require.NoError(t, err)
			defer member.Close()
			last = member
		}
		_, err := last.Propose(t.Context(), "colour", []byte("red"))
		require.NoError(t, err)
	})
}
