//go:build linux

package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/test/harness"
)

// underFIPS starts a command on a's host, with "hello" as its input.
func (g *group) underFIPS(mode string, args ...string) *harness.Process {
	g.T.Helper()
	cmd := harness.Urgcnode(g.T, args...)
	cmd.Env, cmd.Stdin = append(cmd.Env, "GODEBUG=fips140="+mode), strings.NewReader("hello\n")
	return g.On(g.Host("a"), cmd)
}

func TestFIPSOnlyRefusesAKeyAndRunsAllElse(t *testing.T) {
	t.Parallel()
	dir, g := t.TempDir(), newGroup(t, "a")
	run := func(line string) *harness.Process {
		return g.underFIPS("only", strings.Fields(strings.ReplaceAll(line, "DIR", dir))...)
	}
	run("keygen DIR/key").RequireExit(0)
	for _, command := range []string{"run --peers a", "send", "watch --all", "doctor"} {
		assert.Contains(t, run(command+" --key-file DIR/key").Result(2), "use fips140=on", command)
	}
	assert.Contains(t, run("demo --members 3").Result(2), "use fips140=on")

	doctor := run("doctor --insecure --wait 1s")
	cert, key := g.certify()
	https := " --http " + g.Host("a").IPv4.String() + ":8443 --http-token-file DIR/key --http-cert-file " + cert
	member := run("run --name a --peers a --insecure --data-dir DIR/a --http-key-file " + key + https)
	member.Until("print its line", func() bool { return strings.Contains(member.Stdout.String(), "hello\n") })
	run("send --insecure").RequireExit(0)
	assert.Contains(t, run("watch --insecure --all --from 1 --until 2").Result(0), "hello\n")
	for _, line := range []string{
		"members" + https, "backup DIR/backup" + https, "restore DIR/backup --data-dir DIR/b --name a --peers a", "log DIR/b", "version",
	} {
		run(line).RequireExit(0)
	}
	assert.FileExists(t, filepath.Join(dir, "backup"))
	doctor.Until("report", func() bool { return strings.Contains(doctor.Stdout.String(), "interface: ") })
}

func TestFIPSOnRunsInOneGroupWithOthers(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "ab")
	a := g.Prepare("a")
	a.Cmd.Env = append(a.Cmd.Env, "GODEBUG=fips140=on")
	members := []*harness.Process{g.Launch(a, g.Host("a")), g.Start("b")}
	harness.AwaitView(members...)
	g.Settle(members...)
}
