//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/net/udp"
	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/uic/transport"
)

const listenPort = 7778

func newKey(t *testing.T) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "key")
	require.NoError(t, harness.Urgcnode(t, "keygen", path).Run())
	return path
}

// recorder is a socket with no key, on the group's spare host.
type recorder struct {
	transport.Transport
	g *group

	mu                 sync.Mutex
	multicast, unicast [][]byte
}

func (g *group) record() *recorder {
	g.T.Helper()
	r := &recorder{g: g}
	require.NoError(g.T, g.LAN.Hosts[len(g.Founders)].Do(func() (err error) {
		r.Transport, err = udp.Open(udp.Config{Group: udp.DefaultGroup(false)})
		return err
	}))
	g.T.Cleanup(func() { _ = r.Close() })
	go func() { _ = r.Serve(r.keep) }()
	return r
}

func (r *recorder) keep(packets []transport.Packet) {
	const most = 5000
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, p := range packets {
		tape := &r.unicast
		if p.Group {
			tape = &r.multicast
		}
		for d := range p.Datagrams {
			if len(*tape) < most {
				*tape = append(*tape, bytes.Clone(d))
			}
		}
	}
}

func (r *recorder) tapes() (multicast, unicast [][]byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clip(r.multicast), slices.Clip(r.unicast)
}

// play sends datagrams to the group and to each founder, slowly enough to arrive.
func (r *recorder) play(datagrams [][]byte) {
	for batch := range slices.Chunk(datagrams, 50) {
		var packets []transport.Packet
		for _, d := range batch {
			packets = append(packets, transport.Packet{Group: true, Data: d})
			for _, name := range r.g.Founders {
				packets = append(packets, transport.Packet{Addr: netip.AddrPortFrom(r.g.Host(name).IPv4, listenPort), Data: d})
			}
		}
		assert.NoError(r.g.T, r.Send(packets))
		time.Sleep(harness.Pace)
	}
}

func TestMisconfiguredMemberSaysWhatDiffersAndStaysOut(t *testing.T) {
	t.Parallel()
	for name, network := range map[string]string{"multicast": "", "seeds": "--no-multicast --seed 10.77.0.1:7778"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := newGroup(t, "ab", strings.Fields(network)...)
			members := []*harness.Process{g.Start("a", "--listen", ":7778"), g.Start("b")}
			harness.Traffic(members...)
			for want, flags := range map[string][]string{
				"this key does not open":   {"--key-file", newKey(t)},
				"another cluster name":     {"--cluster", "other"},
				"differs in insecure mode": {"--key-file", "", "--insecure"},
				"another list of founders": {"--peers", "c"},
			} {
				stranger := g.Start("c", flags...)
				stranger.Input.Send(1)
				stranger.AwaitLog(want)
				stranger.Kill()
				assert.Empty(t, stranger.Stdout.String())
			}
			g.Settle(members...)
			harness.RequireOneView(members...)
			assert.Empty(t, members[0].Output().From("c"))
		})
	}
}

func TestMemberSaysThatTheWireVersionDiffers(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "ab")
	r, a := g.record(), g.Start("a")
	a.Until("name the difference", func() bool {
		if heard, _ := r.tapes(); len(heard) != 0 {
			newer := bytes.Clone(heard[0])
			newer[1]++
			r.play([][]byte{newer})
		}
		return strings.Contains(a.Stderr.String(), "another wire version")
	})
}

func TestRecordingChangesNothing(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--listen", fmt.Sprint(":", listenPort))
	r := g.record()
	members := g.Found()
	harness.Traffic(members...)

	// The recording holds a founding, messages, a leave and a join.
	members[2].Input.Stop()
	members[2].Signal(syscall.SIGTERM)
	members[2].RequireExit(0)
	members[2] = g.Start("c")
	harness.AwaitView(members...)
	harness.Traffic(members[2])
	tape, _ := r.tapes()
	require.Greater(t, len(tape), 100)
	r.play(tape)
	g.Settle(members...)
	assert.Len(t, members[0].Output().Views, 3)
	assert.Len(t, members[2].Output().Views, 1)

	// The processes that hear it next have never seen any of it.
	for _, p := range members {
		p.Kill()
	}
	g.All = nil
	b, c := g.Start("b"), g.Start("c")
	for _, p := range []*harness.Process{b, c} {
		p.AwaitLog(`waiting for founders.*\[a\]`)
	}
	r.play(tape[:len(tape)/2])
	assert.Empty(t, b.Stdout.String()+c.Stdout.String())
	members = []*harness.Process{g.Start("a"), b, c}
	harness.AwaitView(members...)
	harness.Traffic(members...)
	r.play(tape)
	g.Settle(members...)
	harness.RequireOneView(members...)
	for _, p := range members {
		assert.Len(t, members[0].Output().From(p.Name), p.Input.Count())
	}
}

func residentKiB(p *harness.Process) int {
	p.T.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Cmd.Process.Pid))
	require.NoError(p.T, err)
	kib, err := strconv.Atoi(string(regexp.MustCompile(`VmRSS:\s*(\d+)`).FindSubmatch(status)[1]))
	require.NoError(p.T, err)
	return kib
}

func TestJunkAndChangedBitsLeaveTheGroupOrdering(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--listen", fmt.Sprint(":", listenPort))
	r := g.record()
	members := g.Found()
	harness.Traffic(members...)
	tape, _ := r.tapes()
	random := rand.NewChaCha8([32]byte{})
	smallest, junk := 1<<16, make([][]byte, 15_000)
	for i := range junk {
		d := bytes.Clone(tape[i%len(tape)])
		switch i % 3 {
		case 0:
			d[random.Uint64()%uint64(len(d))] ^= 1 << (i % 8)
		case 1:
			_, _ = random.Read(d[5:]) // a good header, from a new sender each time
		default:
			d = make([]byte, 60+i%1400)
			_, _ = random.Read(d)
		}
		junk[i], smallest = d, min(smallest, len(d))
	}
	before := residentKiB(members[0])
	var player sync.WaitGroup
	defer player.Wait()
	player.Go(func() { r.play(junk) })
	harness.AwaitProgress(harness.PerSecond, members...)
	player.Wait()
	g.Settle(members...)
	harness.RequireOneView(members...)

	// The garbage of one cycle of the collector fits, under the race detector too.
	assert.Less(t, residentKiB(members[0])-before, 64<<10)
	assert.Less(t, strings.Count(members[0].Stderr.String(), "\n"), 20)
	_, replies := r.tapes()
	assert.Less(t, len(replies), len(junk)/4)
	for _, reply := range replies {
		require.Less(t, len(reply), smallest)
	}
}

func TestKeyIsReplacedOnARunningGroup(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	old, next, dir := newKey(t), newKey(t), t.TempDir()
	install := func(name string, keys ...string) string {
		var text []byte
		for _, path := range keys {
			key, err := os.ReadFile(path)
			require.NoError(t, err)
			text = append(text, key...)
		}
		path := filepath.Join(dir, name)
		require.NoError(t, os.WriteFile(path, text, 0o600))
		return path
	}
	var members []*harness.Process
	for _, name := range g.Founders {
		members = append(members, g.Start(name, "--key-file", install(name, old)))
	}
	harness.Traffic(members...)

	install("a")
	members[0].Signal(syscall.SIGHUP)
	members[0].AwaitLog("keeping the keys as they were.*0 hexadecimal digits")
	for step, keys := range [][]string{{old, next}, {next, old}, {next}} {
		for _, p := range members {
			install(p.Name, keys...)
			p.Signal(syscall.SIGHUP)
			p.Until("read its keys", func() bool { return strings.Count(p.Stderr.String(), "read the key file again") > step })
			harness.AwaitProgress(5, members...)
		}
	}
	harness.RequireOneView(members...)

	stale := g.Start("d", "--key-file", old)
	stale.AwaitLog("this key does not open")
	stale.Kill()
	members = append(members, g.Start("d", "--key-file", next))
	harness.AwaitView(members...)
	g.Settle(members...)
}
