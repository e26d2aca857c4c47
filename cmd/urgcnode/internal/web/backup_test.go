package web

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wal"
)

func checkBackup(body io.Reader) (wal.Summary, error) {
	return wal.CheckBackup(body, func(uint64, wal.Summary) {})
}

func replayedSite(t *testing.T) *site {
	s := openSite(t, "", stored(t))
	s.read()
	s.until(func() bool { return strings.HasPrefix(s.ask("GET /readyz", ""), "200") })
	return s
}

func TestABackupNeedsTheTokenAndADirectory(t *testing.T) {
	const token = "0123456789abcdef"
	s := newSite(t, token)
	assert.Regexp(t, "^401", s.ask("GET /v1/backup", ""))
	assert.Regexp(t, "^404 .*no data directory", s.ask("GET /v1/backup", "", "Authorization: Bearer "+token))
}

func TestABackupOutlastsTheWriteTimeout(t *testing.T) {
	s := replayedSite(t)
	server := httptest.NewUnstartedServer(http.HandlerFunc((&backupAPI{s.member, newRefuser(), s.health.cfg.Member.Logger}).get))
	server.Config.WriteTimeout = time.Nanosecond
	server.Start()
	defer server.Close()
	s.addr = server.Listener.Addr().String()
	status, body := s.open("GET /v1/backup", nil)
	require.Equal(t, 200, status)
	summary, err := checkBackup(body)
	require.NoError(t, err)
	assert.EqualValues(t, logged, summary.Last)
}

func TestADamagedLogBreaksTheAnswerOff(t *testing.T) {
	s := replayedSite(t)
	assert.Equal(t, "200 ", s.ask("HEAD /v1/backup", ""))
	logs, _ := filepath.Glob(filepath.Join(s.health.cfg.Member.DataDir, "*.log"))
	require.NoError(t, os.Truncate(logs[2], 100))
	_, body := s.open("GET /v1/backup", nil)
	text, err := io.ReadAll(body)
	require.ErrorIs(t, err, io.ErrUnexpectedEOF)
	_, err = checkBackup(strings.NewReader(string(text)))
	require.ErrorContains(t, err, filepath.Base(logs[2]))
}
