package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/cmd/urgcnode/internal/web"
)

const backupFixture = "../../uic/testdata/backup1"

func TestABackupAppearsOnlyWhenWhole(t *testing.T) {
	whole, err := os.ReadFile(backupFixture)
	require.NoError(t, err)
	flipped := slices.Clone(whole)
	flipped[len(flipped)/2] ^= 1
	var path string
	for _, c := range []struct {
		want    string
		timeout string
		serve   func(http.ResponseWriter, *http.Request)
		file    []byte
	}{
		{"Wrote", "0", func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(whole) }, whole},
		{"cut short", "0", func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(whole[:len(whole)-9]) }, nil},
		{"checksum", "0", func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(flipped) }, nil},
		{"cut short", "0", func(w http.ResponseWriter, _ *http.Request) {
			_, _ = w.Write(whole[:len(whole)/2])
			panic(http.ErrAbortHandler)
		}, nil},
		{"nothing came for 50ms", "50ms", func(w http.ResponseWriter, r *http.Request) {
			_, _ = w.Write(whole[:len(whole)/2])
			<-r.Context().Done()
		}, nil},
		{"upgrade it", "0", func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusNotFound)
			_, _ = io.WriteString(w, `{"detail":"`+web.UnknownPath+`"}`)
		}, nil},
		{"already exists", "0", func(w http.ResponseWriter, _ *http.Request) {
			assert.NoError(t, os.WriteFile(path, []byte("meanwhile"), 0o600))
			_, _ = w.Write(whole)
		}, []byte("meanwhile")},
	} {
		path = filepath.Join(t.TempDir(), "x.backup")
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", web.BackupType)
			c.serve(w, r)
		}))
		status, _, stderr := invoke(t, "backup", path, "--http", server.URL, "--timeout", c.timeout)
		server.Close()
		assert.Contains(t, stderr, c.want)
		assert.Equal(t, c.want == "Wrote", status == exitOK, c.want)
		got, _ := os.ReadFile(path)
		assert.Equal(t, c.file, got, c.want)
		files, _ := os.ReadDir(filepath.Dir(path))
		assert.Len(t, files, min(1, len(c.file)), c.want)
	}
}

func TestRestoreExitsByTheCause(t *testing.T) {
	dir := t.TempDir()
	restore := func(file, name string) (exitStatus, string) {
		status, _, stderr := invoke(t, "restore", file, "--data-dir", dir, "--name", name, "--peers", "a,b")
		return status, stderr
	}
	for _, c := range []struct {
		file, name string
		status     exitStatus
		want       string
	}{
		{"no-such-file", "a", exitUsage, "no-such-file"},
		{backupFixture, "c", exitUsage, "not among the peers"},
		{"restore.go", "a", exitFailure, "does not begin as a backup"},
		{backupFixture, "a", exitOK, "Restored"},
		{backupFixture, "a", exitUsage, "new or empty directory"},
	} {
		status, stderr := restore(c.file, c.name)
		assert.Equal(t, c.status, status, c.want)
		assert.Contains(t, stderr, c.want)
	}
	status, _, _ := invoke(t, "log", dir, "--check")
	assert.Equal(t, exitOK, status)
}

func TestRestoreReadsTheSettingsAsRunDoes(t *testing.T) {
	host, err := os.Hostname()
	require.NoError(t, err)
	dir := t.TempDir()
	file := filepath.Join(dir, "urgcnode.toml")
	require.NoError(t, os.WriteFile(file, []byte("[run]\ndata-dir = 'data'\ncluster = 'billing'\npeers = ['"+host+"']\n"), 0o600))
	status, _, log := invoke(t, "restore", backupFixture, "--config", file)
	require.Equal(t, exitOK, status, log)
	_, out, log := invoke(t, "log", filepath.Join(dir, "data"), "--check")
	assert.Contains(t, out+log, host+", of the cluster billing")
}

func TestProgressIsRationed(t *testing.T) {
	out := httptest.NewRecorder()
	report := progress{to: out, at: time.Now().Add(-progressEvery)}
	report.show("%d", 1)
	report.at = report.at.Add(time.Hour) // however slow this machine is
	report.show("%d", 2)
	assert.Equal(t, "1\n", out.Body.String())
}
