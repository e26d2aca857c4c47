//go:build linux

package upgrade

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/net/udp"
	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/uic/transport"
)

// hasty is today's code, but for rolling its session key every 20 datagrams.
func hasty(t *testing.T) *release {
	t.Helper()
	source, err := filepath.Abs(filepath.Join(harness.ModuleRoot, "internal/net/link/keys.go"))
	require.NoError(t, err)
	text, err := os.ReadFile(source)
	require.NoError(t, err)
	dir := t.TempDir()
	changed, overlay := filepath.Join(dir, "keys.go"), filepath.Join(dir, "overlay.json")
	list, err := json.Marshal(map[string]map[string]string{"Replace": {source: changed}})
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(overlay, list, 0o600))
	require.NoError(t, os.WriteFile(changed, bytes.Replace(text, []byte("sealLimit = 1 << 22"), []byte("sealLimit = 20"), 1), 0o600))
	r := &release{name: "hasty"}
	r.buildNode = sync.OnceValue(func() error {
		return harness.Compile("build", "-overlay", overlay, "-o", harness.BuildPath(r.name, "urgcnode"), "./cmd/urgcnode")
	})
	return r
}

// countSessions returns how many sessions have multicast since it was called.
func (g *group) countSessions() func() int {
	var (
		socket transport.Transport
		mu     sync.Mutex
		seen   = map[[12]byte]bool{}
	)
	require.NoError(g.T, g.Host("d").Do(func() (err error) {
		socket, err = udp.Open(udp.Config{Group: udp.DefaultGroup(false)})
		return err
	}))
	g.T.Cleanup(func() { _ = socket.Close() })
	go func() {
		_ = socket.Serve(func(packets []transport.Packet) {
			mu.Lock()
			defer mu.Unlock()
			for _, p := range packets {
				for d := range p.Datagrams {
					if len(d) >= 17 {
						seen[[12]byte(d[5:17])] = true
					}
				}
			}
		})
	}()
	return func() int {
		mu.Lock()
		defer mu.Unlock()
		return len(seen)
	}
}

func TestOldMembersAndClientsFollowSessionKeysAsTheyRoll(t *testing.T) {
	slow(t)
	eachRelease(t, func(t *testing.T, old *release) {
		rolling, g := hasty(t), newGroup(t, setup{durable: true, flags: keepView})
		sessions := g.countSessions()
		g.start(rolling, "a")
		g.start(rolling, "b")
		g.start(old, "c")
		harness.AwaitView(g.members()...)
		watcher, client := g.watch(old, "/x"), g.load(rolling, "x", 3000)
		harness.Traffic(g.members()...)
		harness.Await(t, "a hundred rolls", func() bool { return sessions() > 100 })
		client.awaitProgress(50)
		confirmed := client.finish()
		requirePrints(watcher, client.requireDelivered(confirmed, g.Settle(g.members()...)))
		harness.RequireOneView(g.members()...)
		for _, name := range founders {
			_, metrics := g.request(name, "GET", "/metrics", "", nil)
			assert.Contains(t, metrics, `urgc_dropped_datagrams_total{reason="damaged"} 0`+"\n", name)
		}
	})
}
