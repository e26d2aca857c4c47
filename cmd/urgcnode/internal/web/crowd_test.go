package web

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/atomic"
)

func TestAProbeTakesThePlaceOfTheStalestIdleConnection(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	_, stream := s.open("GET /v1/events", nil)
	stalest := s.raw("GET /")
	// Each of these would keep its place for idleWait.
	for range maxConnections - 1 {
		require.Contains(t, firstLine(t, s.raw("GET /livez HTTP/1.1\r\nHost: localhost\r\n\r\n")), " 200 ")
	}
	assert.Equal(t, "200 ok\n", s.ask("GET /livez", ""))
	assert.LessOrEqual(t, s.crowd.listener.count(), maxConnections)
	assert.Regexp(t, `\nurgc_http_evictions_total [1-9]`, s.ask("GET /metrics", ""))
	_, err := io.ReadAll(stalest)
	assert.NoError(t, err, "it is closed")

	assert.Equal(t, "200 {\"order\":2}\n", s.ask("POST /v1/messages", "hi"))
	assert.Equal(t, "2 hi\n", firstLine(t, stream), "a stream is older still, and is not idle")
}

func TestSlowPostsLeaveRoomForOperators(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	var last net.Conn
	for range s.crowd.budget.requests() {
		last = s.raw("POST /v1/messages HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n")
		require.Contains(t, firstLine(t, last), " 100 ")
	}
	assert.Regexp(t, "^503 .*not sent.* 768 requests under way", s.ask("POST /v1/messages", "x"))
	assert.Regexp(t, "^503 .* 768 requests under way", s.ask("GET /v1/events", ""))
	for _, path := range []string{"/livez", "/readyz", "/v1/status", "/v1/members", "/metrics"} {
		assert.Regexp(t, "^200", s.ask("GET "+path, ""), path)
	}
	assert.Regexp(t, "^404 .*no data directory", s.ask("GET /v1/backup", ""))

	_, err := io.WriteString(last, "x")
	require.NoError(t, err)
	require.Contains(t, firstLine(t, last), " 200 ")
	s.until(func() bool { return s.ask("POST /v1/messages", "x") == "200 {\"order\":3}\n" })
}

// narrow serves one connection at a time.
func narrow(t *testing.T) *site {
	s := newSite(t, "")
	s.crowd.listener.mu.Lock()
	defer s.crowd.listener.mu.Unlock()
	s.crowd.listener.open += maxConnections - 1
	return s
}

func TestAConnectionThatLosesItsPlaceIsToldWhy(t *testing.T) {
	t.Parallel()
	s := narrow(t)
	slow := s.raw("POST /v1/messages HTTP/1.1\r\nHost: localhost\r\n")
	s.raw("")
	response, err := http.ReadResponse(bufio.NewReader(slow), nil)
	require.NoError(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	assert.Equal(t, http.StatusServiceUnavailable, response.StatusCode)
	assert.Regexp(t, `^\{"error":"unavailable","detail":"not sent.*too many connections.*"\}\n$`, string(body))
}

func TestAClientThatNeverPausesMakesWay(t *testing.T) {
	t.Parallel()
	s := narrow(t)
	busy := s.raw("")
	var (
		answers atomic.Int64
		polling sync.WaitGroup
	)
	polling.Go(func() {
		for in := bufio.NewReader(busy); ; answers.Inc() {
			_, _ = io.WriteString(busy, "HEAD /livez HTTP/1.1\r\nHost: localhost\r\n\r\n")
			response, err := http.ReadResponse(in, &http.Request{Method: http.MethodHead})
			if err != nil || response.Body.Close() != nil {
				return
			}
			time.Sleep(grace / 100)
		}
	})
	s.until(func() bool { return answers.Load() > 0 })
	assert.Equal(t, "200 ok\n", s.ask("GET /livez", ""))
	polling.Wait()
}
