//go:build linux

package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

// call sends text to a's HTTP port, and reads nothing.
func (g *group) call(text string) (conn net.Conn) {
	g.T.Helper()
	require.NoError(g.T, g.Host("a").Do(func() (err error) { conn, err = net.Dial("tcp", loopback); return err }))
	g.T.Cleanup(func() { _ = conn.Close() })
	require.NoError(g.T, conn.SetDeadline(time.Now().Add(harness.Patience)))
	_, _ = io.WriteString(conn, text) // it may have lost its place already
	return conn
}

func get(path string) string { return "GET " + path + " HTTP/1.1\r\nHost: localhost\r\n\r\n" }

func (g *group) statusLine(conn net.Conn) string {
	g.T.Helper()
	line, err := bufio.NewReader(conn).ReadString('\n')
	require.NoError(g.T, err)
	return line
}

// mostUnsent is the longest queue in the kernel for any of a process's connections.
func mostUnsent(p *harness.Process) (most int64) {
	table, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/tcp", p.Cmd.Process.Pid))
	require.NoError(p.T, err)
	for _, row := range strings.Split(strings.TrimSpace(string(table)), "\n")[1:] {
		n, err := strconv.ParseInt(strings.Fields(row)[4][:8], 16, 64)
		require.NoError(p.T, err)
		most = max(most, n)
	}
	return most
}

func TestACrowdOfConnectionsLeavesAMemberItsFiles(t *testing.T) {
	slow(t)
	t.Parallel()
	const files, lines, width = 256, 1500, 4000
	// Segments are 64 KiB, so each round of lines makes about ninety. Both votes are needed.
	root := t.TempDir()
	g := newGroup(t, "ab", "--history", "256KiB", "--exclude-after", "1m")
	a := g.Prepare("a", "--data-dir", filepath.Join(root, "a"), "--http", loopback)
	a.Cmd.Path, a.Cmd.Args = tool(t, "prlimit"), append([]string{"prlimit", fmt.Sprint("--nofile=", files)}, a.Cmd.Args...)
	b := g.Start("b", "--data-dir", filepath.Join(root, "b"))
	harness.AwaitView(g.Launch(a, g.Host("a")), b)
	write := func() {
		b.Input.Write(lines, width, 0)
		b.Input.Finish()
		harness.AwaitProgress(0, a, b)
	}
	write()

	for range 2 {
		require.Contains(t, g.statusLine(g.call(get("/v1/backup"))), " 200 ")
	}
	for range files / 2 {
		g.call(get("/v1/events?from=1"))
	}
	for range files / 2 {
		g.call("POST /v1/messages HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nhalf")
		g.call("")
		g.call(get("/livez"))
	}
	a.AwaitLog(`too many HTTP connections.*ulimit -n`)
	for _, path := range []string{"/livez", "/readyz", "/v1/status", "/metrics"} {
		assert.Contains(t, g.statusLine(g.call(get(path))), " 200 ", path)
	}
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", a.Cmd.Process.Pid))
	require.NoError(t, err)
	assert.Less(t, len(open), files-16)
	assert.Greater(t, len(open), files/2, "the crowd is in")

	write()
	assert.Less(t, mostUnsent(a), int64(512<<10))
	g.Settle(a, b)
	harness.RequireOneView(a, b)
	assert.NotContains(t, a.Stderr.String(), "too many open files")
}
