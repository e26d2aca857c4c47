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
func requireSameOutput(lines int, members ...*process) {
	t := members[0].t
	t.Helper()
	for _, p := range members {
		p.until("print every line", func() bool { return bytes.Count(p.stdout.bytes(), []byte("\n")) >= lines })
		require.Equal(t, sha256.Sum256(members[0].stdout.bytes()), sha256.Sum256(p.stdout.bytes()), "output of %s", p.name)
	}
}

func TestFiveMembersPrintIdenticalTextUnderLoss(t *testing.T) {
	t.Parallel()
	texts := realTexts(t)
	every := linesOf(strings.Join(texts, ""))
	play := func(t *testing.T, lines int, flags ...string) *process {
		t.Helper()
		t.Parallel()
		g := newGroup(t, "abcde", flags...)
		require.NoError(t, g.lan.SetLoss(0.05))
		members := g.startEach("abcde")
		for i, p := range members {
			p.input.pipe(texts[i])
		}
		requireSameOutput(lines, members...)
		for _, p := range members {
			drops, err := g.host(p.name).Drops()
			require.NoError(t, err)
			require.NotZero(t, drops.Lost, "packets lost by %s", p.name)
		}
		return members[0]
	}

	t.Run("bare", func(t *testing.T) {
		printed := linesOf(play(t, len(every), "--json=false").stdout.String())
		require.Equal(t, slices.Sorted(slices.Values(every)), slices.Sorted(slices.Values(printed)))
	})
	for name, group := range map[string]string{"IPv4": "239.255.77.77:7777", "IPv6": "[ff15::7777]:7777"} {
		t.Run(name, func(t *testing.T) {
			output := play(t, 1+len(every), "--group", group).output()
			for i, sender := range []string{"a", "b", "c", "d", "e"} {
				require.Equal(t, linesOf(texts[i]), output.from(sender))
			}
		})
	}
}

func TestAwkwardLinesArriveUntouched(t *testing.T) {
	t.Parallel()
	const text = "\ufeffmark\n\n\nwindows\r\n\r\n \ttabs and spaces \n\xff\xfe\x00 not text\n<a href=\"x\">\\ & 世界\nno newline"
	g := newGroup(t, "abc")
	a, b, bare := g.start("a"), g.start("b"), g.start("c", "--json=false")
	a.input.pipe(text)

	requireSameOutput(1+len(linesOf(text)), a, b)
	assert.Equal(t, linesOf(text), b.output().from("a"))
	requireSameOutput(len(linesOf(text)), bare)
	assert.Equal(t, text+"\n", bare.stdout.String())
	bare.awaitLog(`view.*a b c`)

	// The end of its input has not stopped a.
	b.input.send(1)
	a.until("deliver after its input ended", func() bool { return len(a.output().from("b")) == 1 })
}

func TestLargestLinePassesAndALongerOneIsRefused(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.found()
	a, others := members[0], members[1:]
	traffic(others...)

	largest := strings.Repeat("0123456789abcdef", uic.MaxMessage/16)
	a.input.pipe("before\n" + largest + "\n" + largest + "!\nafter\n")
	for _, p := range members {
		p.until("deliver the lines of a", func() bool { return bytes.Contains(p.stdout.bytes(), []byte(`"after"`)) })
		require.True(t, slices.Equal([]string{"before", largest, "after"}, p.output().from("a")), "lines of a at %s", p.name)
	}
	a.awaitLog(`too long.* line=3 bytes=16777217`)
	awaitProgress(10, others...)
	g.settle(others...)
	requireOneView(members...)
}

func TestTwentyFiveMembersKeepOneOrderThroughACrash(t *testing.T) {
	slow(t)
	g := newGroup(t, "abcdefghijklmnopqrstuvwxy")
	members := g.found()
	for _, p := range members {
		p.input.send(100)
	}
	awaitProgress(0, members...)
	for _, p := range members {
		p.input.send(100)
	}
	members[0].kill()
	awaitView(members[1:]...)
	g.settle(members[1:]...)
	assert.Len(t, members[1].output().views, 2)
}
