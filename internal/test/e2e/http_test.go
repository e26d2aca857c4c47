//go:build linux

package e2e

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab/labtest"
)

const (
	httpToken = "a-token-for-these-tests"
	loopback  = "127.0.0.1:8080"
)

func tempFile(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, content, 0o600))
	return path
}

// tool finds a program that scripts/test installs, under any of its names.
func tool(t *testing.T, names ...string) string {
	for _, name := range names {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	labtest.Skip(t, "install "+names[0])
	return ""
}

// certify makes a certificate for every host of the LAN.
func (g *group) certify() (certFile, keyFile string) {
	public, private, err := ed25519.GenerateKey(nil)
	require.NoError(g.T, err)
	template := &x509.Certificate{NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour)}
	template.Subject.CommonName = "members"
	for _, host := range g.LAN.Hosts {
		template.IPAddresses = append(template.IPAddresses, net.IP(host.IPv4.AsSlice()))
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	require.NoError(g.T, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	require.NoError(g.T, err)
	return tempFile(g.T, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})),
		tempFile(g.T, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))
}

func TestCurlPostsAndResumesAtAnyMemberOverTLS(t *testing.T) {
	t.Parallel()
	curlPath, g := tool(t, "curl"), newGroup(t, "abc", "--http", ":8443")
	outside := g.LAN.Hosts[3]
	assert.Contains(t, g.On(outside, harness.Urgcnode(t, append([]string{"run", "--name", "d"}, g.Flags...)...)).Result(2), "give --http-token-file")

	cert, key := g.certify()
	token := tempFile(t, []byte(httpToken))
	g.Flags = append(g.Flags, "--http-token-file", token, "--http-cert-file", cert, "--http-key-file", key)
	members := g.Found()
	url := func(name, path string) string { return fmt.Sprintf("https://%v:8443%s", g.Host(name).IPv4, path) }
	curl := func(name, path string, args ...string) *harness.Process {
		args = append([]string{"-q", "-sSN", "--noproxy", "*", "--cacert", cert, "--oauth2-bearer", httpToken, url(name, path)}, args...)
		return g.On(outside, exec.CommandContext(t.Context(), curlPath, args...))
	}
	pay := func(name, data string) string {
		return curl(name, "/v1/messages?subject=/pay", "-H", "Idempotency-Key: 17", "--data-binary", data).Result(0)
	}
	assert.Contains(t, curl("a", "/v1/status", "--oauth2-bearer", "wrong").Result(0), "unauthorized")

	follower := curl("a", "/v1/events?from=1", "-H", "Accept: text/event-stream")
	assert.JSONEq(t, `{"order":2}`, pay("a", "one\n\nid: 9"))
	const payment = `{"order":2,"type":"message","sender":"a","subject":"/pay","data":"one\n\nid: 9"}` + "\n"
	follower.Until("get the payment", func() bool { return strings.HasSuffix(follower.Stdout.String(), "id: 2\ndata: "+payment+"\n") })

	members[0].Kill()
	assert.JSONEq(t, `{"order":2}`, pay("b", "one\n\nid: 9"))
	assert.Contains(t, pay("c", "two"), "key_reused")
	harness.AwaitView(members[1:]...)
	resumed := curl("b", "/v1/events?from=1", "-H", "Accept: text/event-stream", "-H", "Last-Event-ID: 2")
	assert.Equal(t, []string{"id: 2", "", "id: 3", `data: {"order":3,"type":"view","view":2,"members":["b","c"]}`}, resumed.AwaitLines(4)[:4])

	status := func(flags ...string) *harness.Process {
		return g.On(outside, harness.Urgcnode(t, append([]string{"status", "--timeout", "0", "--http", url("b", "")}, flags...)...))
	}
	assert.Contains(t, status().Result(1), "--http-cert-file")
	assert.Contains(t, status("--http-cert-file", cert).Result(2), "--http-token-file")
	assert.Contains(t, status("--http-cert-file", cert, "--http-token-file", token).Result(1), "absent (a)")

	metrics := curl("b", "/metrics").Result(0)
	for _, line := range []string{"urgc_delivered_messages_total 1", "urgc_members 2", "urgc_healthy 0", "urgc_confirm_duration_seconds_count 1"} {
		assert.Contains(t, metrics, "\n"+line+"\n")
	}
	problems, err := promlint.New(strings.NewReader(metrics)).Lint()
	require.NoError(t, err)
	assert.Empty(t, problems)

	// A stream is the member's own output, to its last line.
	all := curl("c", "/v1/events?from=1")
	all.AwaitLines(3)
	members[2].Signal(syscall.SIGTERM)
	assert.Equal(t, members[2].Result(0), all.Result(0))
}

func (g *group) awaitStatus(exit int, pattern string, flags ...string) {
	g.T.Helper()
	g.awaitStatusOf("a", exit, pattern, flags...)
}

// awaitStatusOf asks a member until its answer fits, and checks the exit status.
func (g *group) awaitStatusOf(name string, exit int, pattern string, flags ...string) {
	g.T.Helper()
	want := regexp.MustCompile(pattern)
	var out []byte
	defer func() { g.T.Logf("status:\n%s", out) }()
	harness.Await(g.T, "a status like "+pattern, func() bool {
		var stdout harness.Capture
		cmd := harness.Urgcnode(g.T, append([]string{"status", "--http", loopback}, flags...)...)
		cmd.Stdout = &stdout
		_ = g.Host(name).Run(cmd) // the exit status is checked below
		if out = stdout.Bytes(); !want.Match(out) {
			time.Sleep(100 * time.Millisecond)
			return false
		}
		require.Equal(g.T, exit, cmd.ProcessState.ExitCode())
		return true
	})
}

func TestStatusNamesWhoIsToBlame(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--http", loopback, "--exclude-after", "1m")
	g.StartEach("ab")
	g.awaitStatus(1, `^down.*\n  no_view \(c\): waiting for founders`)
	c := g.Start("c")
	g.awaitStatus(0, `(?s)^healthy.*\nb +ok +0 +multicast +\S+ +members,voters\S*\n`)
	g.awaitStatus(0, `^\{"name":"a","health":"healthy","problems":\[\],`, "--json")

	require.NoError(t, g.LAN.BlockMulticast(g.LAN.Hosts[:1], g.LAN.Hosts[1:2]))
	c.Pause()
	g.awaitStatus(1, `(?s)^degraded.* silent \(c\).* no_multicast \(b\).*\nb .* unicast +\S+ +members,voters\S*\nc +silent`)
	require.NoError(t, g.LAN.Partition(g.LAN.Hosts[:1], g.LAN.Hosts[1:]))
	g.awaitStatus(1, `^down.*\n  no_majority \(b, c\)`)
}

func TestStatusNamesAMemberThatDoesNotRead(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "ab", "--http", loopback, "--history", "256KiB")
	unread := harness.NewSource(t, "unread")
	b := g.Prepare("b")
	b.Cmd.Stdout = unread.W
	g.Launch(b, g.Host("b"))
	g.Start("a").Input.Write(4000, 1000, 0)
	g.awaitStatus(1, `(?s)^down.* not_reading \(b\).*\nb +not_reading +[1-9]`)
}
