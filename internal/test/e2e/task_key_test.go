//go:build linux

package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestTaskReplaceTheKey(t *testing.T) {
	o, members := follow(t, "key.md", "abc")
	o.Run("urgcnode keygen")
	next, err := os.ReadFile(o.Path("a", "new.key"))
	require.NoError(t, err)
	for _, p := range members {
		require.NoError(t, os.WriteFile(o.Path(p.Name, "new.key"), next, 0o600))
		require.NoError(t, os.WriteFile(o.Path(p.Name, "member.pid"), fmt.Appendln(nil, p.Cmd.Process.Pid), 0o600))
	}
	o.Shell(o.client, "cp group.key old.key").RequireExit(0)

	for step, command := range []string{"cat old.key new.key", "cat new.key old.key", "cat new.key >"} {
		o.Run(command)
		for _, p := range members {
			p.Until("read its keys", func() bool { return strings.Count(p.Stderr.String(), "read the key file again") > step })
		}
		o.Shell(o.client, "cp ../a/group.key .").RequireExit(0)
		o.send(10, members...)
	}
	harness.RequireOneView(members...)

	stale := o.Shell(o.client, "echo stale | urgcnode send --key-file old.key --timeout 1s")
	stale.RequireExit(1)
	assert.Contains(t, stale.Stderr.String(), "cannot find the group")
}
