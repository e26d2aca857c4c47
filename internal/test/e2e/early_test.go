//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestEarlyLinesComeOnceAndInEachSendersOrderUnderLoss(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"memory", "durable"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			root := t.TempDir()
			g := newGroup(t, "abc")
			start := func(name string, flags ...string) *harness.Process {
				if mode == "durable" {
					flags = append(flags, "--data-dir", filepath.Join(root, name))
				}
				return g.Start(name, flags...)
			}
			a, b, c := start("a", "--early", "--http", "127.0.0.1:8080"), start("b", "--early"), start("c")
			a.Input.Pipe("hello\n")
			assert.JSONEq(t, `{"type":"message","early":true,"sender":"a","data":"hello"}`, b.AwaitLines(2)[1])
			const ordered = `{"order":2,"type":"message","sender":"a","data":"hello"}`
			assert.JSONEq(t, ordered, c.AwaitLines(2)[1], "a member without the flag sees no change")
			watcher := g.Prepare("watcher")
			watcher.Cmd.Args = []string{"curl", "-sN", "http://127.0.0.1:8080/v1/events?from=2"}
			watcher.Cmd.Path = tool(t, "curl")
			assert.JSONEq(t, ordered, g.Launch(watcher, g.Host("a")).AwaitLines(1)[0], "nor does a reader over HTTP")

			require.NoError(t, g.LAN.SetLoss(0.05))
			var want []string
			for i := range 600 {
				want = append(want, fmt.Sprintf("%d %*s", i, i*i%3000, ""))
			}
			b.Input.Pipe(strings.Join(want, "\n") + "\n")
			c.Input.Pipe(strings.Join(want, "\n") + "\n")
			for _, p := range []*harness.Process{a, b, c} {
				got := map[string][]string{}
				for _, line := range p.AwaitLines(2 + 2*len(want))[2:] {
					var e struct {
						Early        bool
						Order        uint64
						Sender, Data string
					}
					require.NoError(t, json.Unmarshal([]byte(line), &e))
					require.Equal(t, p != c && e.Sender == "b", e.Early, "%s printed %.80s", p.Name, line)
					require.Equal(t, e.Early, e.Order == 0)
					got[e.Sender] = append(got[e.Sender], e.Data)
				}
				require.True(t, assert.ObjectsAreEqual(map[string][]string{"b": want, "c": want}, got), "the lines at %s", p.Name)
			}
		})
	}
}
