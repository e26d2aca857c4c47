package main

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/uic"
)

// obeyPermissions makes root an ordinary user on the test's thread, which ends with the test.
func obeyPermissions(t *testing.T) {
	runtime.LockOSThread()
	var none [2]unix.CapUserData
	require.NoError(t, unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]))
}

func TestAFileOfAnotherUserIsNamedWithTheCure(t *testing.T) {
	obeyPermissions(t)
	for pattern, want := range map[string]string{"key": "mode 640", "data/lock": "chown -R", "data/*.log": "chown -R"} {
		dir := t.TempDir()
		key, data := filepath.Join(dir, "key"), filepath.Join(dir, "data")
		require.NoError(t, uic.WriteKeyFile(key, uic.NewKey()))
		status, _, log := invoke(t, "restore", backupFixture, "--data-dir", data, "--name", "a", "--peers", "a")
		require.Equal(t, exitOK, status, log)
		files, err := filepath.Glob(filepath.Join(dir, pattern))
		require.NoError(t, err)
		require.NoError(t, os.Chmod(files[0], 0))

		command := []string{"log", data}
		if pattern == "key" {
			command = []string{"run", "--key-file", key, "--iface", "no-such-link"}
		}
		_, out, log := invoke(t, command...)
		assert.Regexp(t, filepath.Base(files[0])+": permission denied.*"+want, out+log)
	}
}
