package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEachCommandHasAPageWithAllItsFlags(t *testing.T) {
	dir := t.TempDir()
	status, _, log := invoke(t, "man", dir)
	require.Equal(t, exitOK, status, log)
	read := func(name string) string {
		text, err := os.ReadFile(filepath.Join(dir, name+".1"))
		require.NoError(t, err)
		return string(text)
	}
	for _, command := range []string{"run", "send", "watch", "doctor", "status", "members", "members remove", "backup", "restore", "log", "demo"} {
		_, help, _ := invoke(t, append(strings.Fields(command), "--help")...)
		_, options, _ := strings.Cut(help, "\nFlags:")
		flags := regexp.MustCompile(`(?m)^      (--[a-z-]+)`).FindAllStringSubmatch(options, -1)
		page := read("urgcnode-" + strings.ReplaceAll(command, " ", "-"))
		require.NotEmpty(t, flags, command)
		for _, flag := range flags {
			assert.Contains(t, page, `\fB`+strings.ReplaceAll(flag[1], "-", `\-`)+`\fR`, command)
		}
		assert.Equal(t, len(flags), strings.Count(page, "\n\\fB"), command)
	}
	assert.Contains(t, read("urgcnode"), ".BR urgcnode-keygen (1)")
	assert.Contains(t, read("urgcnode-watch"), `watch \(aq/stocks/**\(aq \-\-key\-file`)
	assert.NoFileExists(t, filepath.Join(dir, "urgcnode-man.1"))

	status, _, log = invoke(t, "man", filepath.Join(dir, "absent"))
	assert.Equal(t, exitUsage, status)
	assert.Contains(t, log, "make it first")
}
