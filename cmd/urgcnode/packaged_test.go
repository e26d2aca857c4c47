package main

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/cli/config"
)

func packagedSettings(t *testing.T) string {
	text, err := os.ReadFile("../../packaging/urgcnode.toml")
	require.NoError(t, err)
	return string(text)
}

// readBy gives each command that takes settings, by its name, once it has read them.
func readBy(t *testing.T, settings string) map[string]*cobra.Command {
	file := filepath.Join(t.TempDir(), "urgcnode.toml")
	require.NoError(t, os.WriteFile(file, []byte(settings), 0o600))
	root, members := &cobra.Command{Use: "urgcnode"}, membersCommand()
	root.AddCommand(backupCommand(), doctorCommand(), logCommand(), members, restoreCommand(), runCommand(), sendCommand(), statusCommand(), watchCommand())
	config.Register(root)
	commands := map[string]*cobra.Command{}
	for _, cmd := range append(members.Commands(), root.Commands()...) {
		_, err := config.Apply(cmd, []string{"URGC_CONFIG=" + file})
		require.NoError(t, err, cmd.Name())
		commands[cmd.Name()] = cmd
	}
	return commands
}

func TestWhatIsAppendedToThePackagedSettingsServesEveryCommand(t *testing.T) {
	commands := readBy(t, packagedSettings(t)+"seed = [\"192.0.2.1:7778\"]\nhttp = \"127.0.0.1:8080\"\n")
	for _, name := range []string{"run", "send", "watch", "doctor"} {
		assert.Equal(t, "[192.0.2.1:7778]", commands[name].Flag("seed").Value.String(), name)
	}
	for _, name := range []string{"run", "send", "watch", "doctor"} {
		seeds, err := readBy(t, `seed = "a:1,b:2"`)[name].Flags().GetStringSlice("seed")
		require.NoError(t, err, name)
		assert.Equal(t, []string{"a:1", "b:2"}, seeds, name)
	}
	for _, name := range []string{"run", "status", "members", "remove", "backup"} {
		assert.Equal(t, "127.0.0.1:8080", commands[name].Flag("http").Value.String(), name)
	}
}

func TestEachCommentedSettingOfThePackageCanBeSwitchedOn(t *testing.T) {
	run := readBy(t, regexp.MustCompile(`(?m)^# ([a-z-]+ = )`).ReplaceAllString(packagedSettings(t), "$1"))["run"]
	for _, name := range []string{
		"name", "peers", "key-file", "cluster", "group", "iface", "listen", "seed", "no-multicast", "data-dir", "retain",
		"exclude-after", "rejoin", "http", "http-token-file", "http-cert-file", "http-key-file",
	} {
		assert.True(t, run.Flags().Changed(name), name)
	}
}

func TestAFailureNamesTheSettingsThatOnlyTheMemberGot(t *testing.T) {
	file := filepath.Join(t.TempDir(), "urgcnode.toml")
	require.NoError(t, os.WriteFile(file, []byte("[run]\nname = 'a'\ninsecure = true\nseed = ['127.0.0.1:1']\nhttp = '127.0.0.1:1'\n"), 0o600))
	status, _, log := invoke(t, "send", "--config", file, "--seed", "127.0.0.1:2")
	assert.Equal(t, exitUsage, status)
	assert.Regexp(t, `line 3: insecure is under \[run\], so send did not use it; move it above`, log)
	assert.NotRegexp(t, `line [245]`, log, "the name is the member's own, the seed was typed, and send takes no --http")
}
