//go:build linux

package e2e

import (
	"bytes"
	"crypto/sha256"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/uic"
)

// realTexts returns five files, some 25,000 lines in all, that come with Go.
func realTexts(t *testing.T) []string {
	t.Helper()
	root, err := exec.CommandContext(t.Context(), "go", "env", "GOROOT").Output()
	require.NoError(t, err)
	var texts []string
	for _, name := range []string{"net/http/server.go", "runtime/proc.go", "unicode/tables.go", "html/entity.go", "time/format.go"} {
		text, err := os.ReadFile(filepath.Join(strings.TrimSpace(string(root)), "src", name))
		require.NoError(t, err)
		texts = append(texts, string(text))
	}
	return texts
}

func linesOf(text string) []string { return strings.Split(strings.TrimSuffix(text, "\n"), "\n") }

// requireSameOutput waits for that many lines from each member, and compares them.
func requireSameOutput(lines int, members ...*harness.Process) {
	t := members[0].T
	t.Helper()
	for _, p := range members {
		p.Until("print every line", func() bool { return bytes.Count(p.Stdout.Bytes(), []byte("\n")) >= lines })
		require.Equal(t, sha256.Sum256(members[0].Stdout.Bytes()), sha256.Sum256(p.Stdout.Bytes()), "output of %s", p.Name)
	}
}

func TestFiveMembersPrintIdenticalTextUnderLoss(t *testing.T) {
	t.Parallel()
	texts := realTexts(t)
	every := linesOf(strings.Join(texts, ""))
	play := func(t *testing.T, lines int, flags ...string) *harness.Process {
		t.Helper()
		t.Parallel()
		g := newGroup(t, "abcde", flags...)
		require.NoError(t, g.LAN.SetLoss(0.05))
		members := g.StartEach("abcde")
		for i, p := range members {
			p.Input.Pipe(texts[i])
		}
		requireSameOutput(lines, members...)
		for _, p := range members {
			drops, err := g.Host(p.Name).Drops()
			require.NoError(t, err)
			require.NotZero(t, drops.Lost, "packets lost by %s", p.Name)
		}
		return members[0]
	}

	t.Run("bare", func(t *testing.T) {
		printed := linesOf(play(t, len(every), "--json=false").Stdout.String())
		require.Equal(t, slices.Sorted(slices.Values(every)), slices.Sorted(slices.Values(printed)))
	})
	for name, group := range map[string]string{"IPv4": "239.255.77.77:7777", "IPv6": "[ff15::7777]:7777"} {
		t.Run(name, func(t *testing.T) {
			output := play(t, 1+len(every), "--group", group).Output()
			for i, sender := range []string{"a", "b", "c", "d", "e"} {
				require.Equal(t, linesOf(texts[i]), output.From(sender))
			}
		})
	}
}

func TestAwkwardLinesArriveUntouched(t *testing.T) {
	t.Parallel()
	const text = "\ufeffmark\n\n\nwindows\r\n\r\n \ttabs and spaces \n\xff\xfe\x00 not text\n<a href=\"x\">\\ & 世界\nno newline"
	g := newGroup(t, "abc")
	a, b, bare := g.Start("a"), g.Start("b"), g.Start("c", "--json=false")
	a.Input.Pipe(text)

	requireSameOutput(1+len(linesOf(text)), a, b)
	assert.Equal(t, linesOf(text), b.Output().From("a"))
	requireSameOutput(len(linesOf(text)), bare)
	assert.Equal(t, text+"\n", bare.Stdout.String())
	bare.AwaitLog(`view.*a b c`)

	// The end of its input has not stopped a.
	b.Input.Send(1)
	a.Until("deliver after its input ended", func() bool { return len(a.Output().From("b")) == 1 })
}

func TestLargestLinePassesAndALongerOneIsRefused(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.Found()
	a, others := members[0], members[1:]
	harness.Traffic(others...)

	largest := strings.Repeat("0123456789abcdef", uic.MaxMessage/16)
	a.Input.Pipe("before\n" + largest + "\n" + largest + "!\nafter\n")
	for _, p := range members {
		p.Until("deliver the lines of a", func() bool { return bytes.Contains(p.Stdout.Bytes(), []byte(`"after"`)) })
		require.True(t, slices.Equal([]string{"before", largest, "after"}, p.Output().From("a")), "lines of a at %s", p.Name)
	}
	a.AwaitLog(`too long.* line=3 bytes=16777217`)
	harness.AwaitProgress(10, others...)
	g.Settle(others...)
	harness.RequireOneView(members...)
}

func TestTwentyFiveMembersKeepOneOrderThroughACrash(t *testing.T) {
	slow(t)
	g := newGroup(t, "abcdefghijklmnopqrstuvwxy")
	members := g.Found()
	for _, p := range members {
		p.Input.Send(100)
	}
	harness.AwaitProgress(0, members...)
	for _, p := range members {
		p.Input.Send(100)
	}
	members[0].Kill()
	harness.AwaitView(members[1:]...)
	g.Settle(members[1:]...)
	assert.Len(t, members[1].Output().Views, 2)
}
