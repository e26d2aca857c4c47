package web

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

// logged is the last event of stored, which is more than an unread member delivers.
const logged = 9

// stored returns the settings of a stopped member with a log.
func stored(t *testing.T) uic.Config {
	cfg := siteConfig()
	cfg.DataDir = t.TempDir()
	s := openSite(t, "", cfg)
	s.read()
	for range logged - 1 {
		_, err := s.member.Request(t.Context(), uic.Message{Data: make([]byte, 200<<10)})
		require.NoError(t, err)
	}
	require.NoError(t, s.member.Close())
	return cfg
}

func TestAMemberIsNotReadyWhileItReplays(t *testing.T) {
	s := openSite(t, "", stored(t))
	assert.Regexp(t, "^503 .*restarted", s.ask("GET /readyz", ""))
	assert.Regexp(t, "^503 .*not sent.*restarted", s.ask("POST /v1/messages", "early"))
	status, _ := s.open("GET /v1/events", nil)
	assert.Equal(t, 503, status, "the past would pass for the present")
	assert.Regexp(t, `"health":"down".*"kind":"resuming"`, s.ask("GET /v1/status", ""))

	s.read()
	s.until(func() bool { return strings.HasPrefix(s.ask("GET /readyz", ""), "200") })
	assert.Regexp(t, `^200 \{"order":10\}`, s.ask("POST /v1/messages", "in time"))
	assert.Regexp(t, `"disk":\{"bytes":\d{7},"oldest_order":1,"syncs":[1-9]\d*,"sync_seconds":`, s.ask("GET /v1/status", ""))
	assert.Regexp(t, `(?s)\nurgc_disk_bytes [1-9].*\nurgc_disk_oldest_order 1\n.*\nurgc_disk_syncs_total [1-9]`, s.ask("GET /metrics", ""))
}

func TestAStreamResumesWhereTheMemberDoes(t *testing.T) {
	cfg := stored(t)
	cfg.From = logged + 1
	s := openSite(t, "", cfg)
	s.read()
	s.until(func() bool { return strings.HasPrefix(s.ask("GET /readyz", ""), "200") })
	status, resumed := s.open("GET /v1/events", nil, "Last-Event-ID: 9")
	require.Equal(t, 200, status)
	_, present := s.open("GET /v1/events", nil)
	s.ask("POST /v1/messages", "next")
	assert.Equal(t, "10 next\n", firstLine(t, resumed))
	assert.Equal(t, "10 next\n", firstLine(t, present))
}
