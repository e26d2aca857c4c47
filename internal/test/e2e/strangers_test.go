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
	"github.com/urgc/urgc/uic/transport"
)

const listenPort = 7778

func newKey(t *testing.T) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "key")
	require.NoError(t, urgcnode(t, "keygen", path).Run())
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
	g.t.Helper()
	r := &recorder{g: g}
	require.NoError(g.t, g.lan.Hosts[len(g.founders)].Do(func() (err error) {
		r.Transport, err = udp.Open(udp.Config{Group: udp.DefaultGroup(false)})
		return err
	}))
	g.t.Cleanup(func() { _ = r.Close() })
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
			for _, name := range r.g.founders {
				packets = append(packets, transport.Packet{Addr: netip.AddrPortFrom(r.g.host(name).IPv4, listenPort), Data: d})
			}
		}
		assert.NoError(r.g.t, r.Send(packets))
		time.Sleep(pace)
	}
}

func TestMisconfiguredMemberSaysWhatDiffersAndStaysOut(t *testing.T) {
	t.Parallel()
	for name, network := range map[string]string{"multicast": "", "seeds": "--no-multicast --seed 10.77.0.1:7778"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := newGroup(t, "ab", strings.Fields(network)...)
			members := []*process{g.start("a", "--listen", ":7778"), g.start("b")}
			traffic(members...)
			for want, flags := range map[string][]string{
				"this key does not open":   {"--key-file", newKey(t)},
				"another cluster name":     {"--cluster", "other"},
				"differs in insecure mode": {"--key-file", "", "--insecure"},
				"another list of founders": {"--peers", "c"},
			} {
				stranger := g.start("c", flags...)
				stranger.input.send(1)
				stranger.awaitLog(want)
				stranger.kill()
				assert.Empty(t, stranger.stdout.String())
			}
			g.settle(members...)
			requireOneView(members...)
			assert.Empty(t, members[0].output().from("c"))
		})
	}
}

func TestMemberSaysThatTheWireVersionDiffers(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "ab")
	r, a := g.record(), g.start("a")
	a.until("name the difference", func() bool {
		if heard, _ := r.tapes(); len(heard) != 0 {
			newer := bytes.Clone(heard[0])
			newer[1]++
			r.play([][]byte{newer})
		}
		return strings.Contains(a.stderr.String(), "another wire version")
	})
}

func TestRecordingChangesNothing(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--listen", fmt.Sprint(":", listenPort))
	r := g.record()
	members := g.found()
	traffic(members...)

	// The recording holds a founding, messages, a leave and a join.
	members[2].input.stop()
	members[2].signal(syscall.SIGTERM)
	members[2].requireExit(0)
	members[2] = g.start("c")
	awaitView(members...)
	traffic(members[2])
	tape, _ := r.tapes()
	require.Greater(t, len(tape), 100)
	r.play(tape)
	g.settle(members...)
	assert.Len(t, members[0].output().views, 3)
	assert.Len(t, members[2].output().views, 1)

	// The processes that hear it next have never seen any of it.
	for _, p := range members {
		p.kill()
	}
	g.all = nil
	b, c := g.start("b"), g.start("c")
	for _, p := range []*process{b, c} {
		p.awaitLog(`waiting for founders.*\[a\]`)
	}
	r.play(tape[:len(tape)/2])
	assert.Empty(t, b.stdout.String()+c.stdout.String())
	members = []*process{g.start("a"), b, c}
	awaitView(members...)
	traffic(members...)
	r.play(tape)
	g.settle(members...)
	requireOneView(members...)
	for _, p := range members {
		assert.Len(t, members[0].output().from(p.name), p.input.count())
	}
}

func (p *process) residentKiB() int {
	p.t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	require.NoError(p.t, err)
	kib, err := strconv.Atoi(string(regexp.MustCompile(`VmRSS:\s*(\d+)`).FindSubmatch(status)[1]))
	require.NoError(p.t, err)
	return kib
}

func TestJunkAndChangedBitsLeaveTheGroupOrdering(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--listen", fmt.Sprint(":", listenPort))
	r := g.record()
	members := g.found()
	traffic(members...)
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
	before := members[0].residentKiB()
	var player sync.WaitGroup
	defer player.Wait()
	player.Go(func() { r.play(junk) })
	awaitProgress(perSecond, members...)
	player.Wait()
	g.settle(members...)
	requireOneView(members...)

	// The garbage of one cycle of the collector fits, under the race detector too.
	assert.Less(t, members[0].residentKiB()-before, 64<<10)
	assert.Less(t, strings.Count(members[0].stderr.String(), "\n"), 20)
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
	var members []*process
	for _, name := range g.founders {
		members = append(members, g.start(name, "--key-file", install(name, old)))
	}
	traffic(members...)

	install("a")
	members[0].signal(syscall.SIGHUP)
	members[0].awaitLog("keeping the keys as they were.*0 hexadecimal digits")
	for step, keys := range [][]string{{old, next}, {next, old}, {next}} {
		for _, p := range members {
			install(p.name, keys...)
			p.signal(syscall.SIGHUP)
			p.until("read its keys", func() bool { return strings.Count(p.stderr.String(), "read the key file again") > step })
			awaitProgress(5, members...)
		}
	}
	requireOneView(members...)

	stale := g.start("d", "--key-file", old)
	stale.awaitLog("this key does not open")
	stale.kill()
	members = append(members, g.start("d", "--key-file", next))
	awaitView(members...)
	g.settle(members...)
}
