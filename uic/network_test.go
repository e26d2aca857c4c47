package uic_test

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/net/udp"
	"github.com/urgc/urgc/internal/test/lab/labtest"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

// snooped is a port that its switch can drop from the multicast group.
type snooped struct {
	transport.Transport
	forgotten *atomic.Bool
}

func (s snooped) Serve(handle func([]transport.Packet)) error {
	return s.Transport.Serve(func(packets []transport.Packet) {
		for i, p := range packets {
			if !p.Group || !s.forgotten.Load() {
				handle(packets[i : i+1])
			}
		}
	})
}

func TestStatusSaysWhomMulticastReaches(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		var forgotten atomic.Bool
		a, b, c := g.three(func(cfg *uic.Config) {
			if cfg.Name == "c" {
				cfg.Transport = snooped{cfg.Transport, &forgotten}
			}
		})
		reached := func(n *node) (names string) {
			for _, p := range n.Status().Members {
				if p.Multicast {
					names += p.Name
				}
			}
			return names
		}
		assert.Equal(t, "abc", reached(a))
		forgotten.Store(true)
		time.Sleep(time.Minute)
		assert.Equal(t, []string{"ab", "ab", "abc"}, []string{reached(a), reached(b), reached(c)})
		g.level(a, b, c)
		forgotten.Store(false)
		g.until("multicast is back", func() bool { return reached(a) == "abc" })
		assert.Equal(t, 1, strings.Count(a.log.String(), "level=WARN"))
		assert.Zero(t, c.Status().Counters.Dropped)
	})
}

func TestMembersAndClientsChangeKeysTogether(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three()
		client, old, next := g.dial(), g.base.Key, uic.NewKey()
		assert.ErrorIs(t, a.SetKeys(uic.Key{}), uic.ErrConfig)
		assert.ErrorIs(t, a.SetKeys(next, uic.NewKey(), uic.NewKey(), uic.NewKey(), uic.NewKey()), uic.ErrConfig)
		for _, keys := range [][]uic.Key{{old, next}, {next, old}, {next}} {
			for _, set := range []func(uic.Key, ...uic.Key) error{a.SetKeys, client.SetKeys, b.SetKeys, c.SetKeys} {
				require.NoError(t, set(keys[0], keys[1:]...))
				_, err := client.Request(g.ctx, text("hello"))
				require.NoError(t, err)
				g.level(a, b, c)
			}
		}
		assert.Zero(t, a.Status().Counters.Dropped.Damaged)
		g.open("stale").untilLogged("this key does not open")
	})
}

// The kernel's limit belongs to the whole machine, so the test asks for little.
func TestSmallSocketBuffersCostOneWarningAndNoLoss(t *testing.T) {
	lan, g := labtest.New(t, 2), newGroup(t)
	var log logBuffer
	nodes := g.found("a,b", func(cfg *uic.Config) {
		require.NoError(t, lan.Hosts[cfg.Name[0]-'a'].Do(func() (err error) {
			cfg.Transport, err = udp.Open(udp.Config{
				Group: udp.DefaultGroup(false), SocketBuffer: 104 << 10, Logger: slog.New(slog.NewTextHandler(&log, nil)),
			})
			return err
		}))
	})
	a, b := nodes[0].read(), nodes[1].read()
	a.say(strings.Repeat("x", 4<<20))
	g.level(a, b)
	assert.Equal(t, 2, strings.Count(log.String(), "sysctl -w net.core.rmem_max="), "one for each member")
	// Of some 3,000 datagrams. The two cores may reorder a few.
	assert.Less(t, a.Status().Counters.RepeatedDatagrams, uint64(300))
}
