package web

import (
	"bufio"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const patience = 45 * time.Second

func appendPlain(b []byte, ind *uic.Indication) []byte {
	if ind.Kind == uic.KindGap {
		return fmt.Appendf(b, "gap %d-%d\n", ind.GapFrom, ind.Order)
	}
	return fmt.Appendf(b, "%d %s\n", ind.Order, ind.Data)
}

// site is member a, of an in-memory network, served on loopback.
type site struct {
	*Server
	t      *testing.T
	addr   string
	client http.Client
}

func siteConfig(peers ...string) uic.Config {
	return uic.Config{Name: "a", Peers: append(peers, "a"), Insecure: true, HistoryBytes: 1 << 20, Logger: slog.New(slog.DiscardHandler)}
}

func newSite(t *testing.T, token string, peers ...string) *site {
	s := openSite(t, token, siteConfig(peers...))
	if s.read(); len(peers) == 0 {
		s.until(func() bool { return s.backlog.present().after == 1 })
	}
	return s
}

func openSite(t *testing.T, token string, cfg uic.Config) *site {
	cfg.Transport = transport.NewNetwork(transport.NetworkOptions{}).Attach()
	member, err := uic.Open(cfg)
	require.NoError(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	s := &site{Server: Serve(listener, member, Config{Member: cfg, Token: token, AppendEvent: appendPlain}), t: t, addr: listener.Addr().String()}
	s.client = http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}
	t.Cleanup(func() { assert.NoError(t, member.Close()); s.Close() })
	return s
}

func (s *site) read() {
	s.workers.Go(func() {
		for ind, err := range s.member.Indications(s.t.Context()) {
			if err == nil {
				s.Observe(&ind)
			}
		}
	})
}

func (s *site) until(done func() bool) {
	s.t.Helper()
	require.Eventually(s.t, done, patience, 5*time.Millisecond)
}

// open takes "METHOD PATH" and "Name: value" headers.
func (s *site) open(line string, body io.Reader, headers ...string) (int, io.ReadCloser) {
	s.t.Helper()
	method, path, _ := strings.Cut(line, " ")
	r, err := http.NewRequestWithContext(s.t.Context(), method, "http://"+s.addr+path, body)
	require.NoError(s.t, err)
	for _, h := range headers {
		name, value, _ := strings.Cut(h, ": ")
		if r.Header.Add(name, value); name == "Host" {
			r.Host = value
		}
	}
	response, err := s.client.Do(r) // the end of the test's context closes its body
	require.NoError(s.t, err)
	return response.StatusCode, response.Body
}

func (s *site) ask(line, body string, headers ...string) string {
	s.t.Helper()
	status, answer := s.open(line, strings.NewReader(body), headers...)
	text, err := io.ReadAll(answer)
	require.NoError(s.t, err)
	return fmt.Sprintf("%d %s", status, text)
}

// raw sends the start of a request, and reads nothing.
func (s *site) raw(text string) net.Conn {
	conn, err := net.Dial("tcp", s.addr)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { _ = conn.Close() })
	require.NoError(s.t, conn.SetDeadline(time.Now().Add(patience)))
	_, err = io.WriteString(conn, text)
	require.NoError(s.t, err)
	return conn
}

func firstLine(t *testing.T, r io.Reader) string {
	line, err := bufio.NewReader(r).ReadString('\n')
	require.NoError(t, err)
	return line
}

func TestRefusalsNameTheCureAndSendNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	const post = "POST /v1/messages"
	for _, c := range [][]string{
		{`400.*start it with a slash`, post + "?subject=x"},
		{`400.*subjcet.*takes subject`, post + "?subjcet=/x"},
		{`400.*empty`, post + "?subject="},
		{`400.*percent-encode`, post + "?subject=/a;b"},
		{`400.*1 to 255`, post, "Idempotency-Key: "},
		{`400.*1 to 255`, post, "Idempotency-Key: " + strings.Repeat("k", 256)},
		{`400.*1 or more`, "GET /v1/events?from=0"},
		{`400.*Last-Event-ID`, "GET /v1/events", "Last-Event-ID: x"},
		{`400.*whole level`, "GET /v1/events?pattern=/a*"},
		{`405.*use POST`, "GET /v1/messages"},
		{`404.*/v1/events`, "GET /v2/events"},
		{`403.*other origins`, post, "Origin: http://other.test"},
		{`403.*other origins`, post, "Origin: null"},
		{`403.*other origins`, post, "Origin: http://127.0.0.1:1"},
		{`403.*other origins`, "GET /v1/events", "Sec-Fetch-Site: same-site"},
		{`403.*only localhost`, post, "Host: rebound.test", "Sec-Fetch-Site: same-origin"},
		{`403.*only localhost`, "GET /v1/status", "Host: localhost.rebound.test"},
		{`200 ok`, "GET /readyz", "Host: [::1]:80", "Origin: http://[::1]:80"},
		{`200 <!doctype`, "GET /", "Sec-Fetch-Site: cross-site"},
	} {
		assert.Regexp(t, "^"+c[0], s.ask(c[1], "x", c[2:]...), "%.80q", c[1:])
	}
	assert.Contains(t, firstLine(t, s.raw("GET /livez HTTP/1.1\r\nPadding: "+strings.Repeat("x", 2*maxHeader))), " 431 ")
	assert.Equal(t, "200 {\"order\":2}\n", s.ask(post, ""))
}

func TestOnlyProbesAndThePageNeedNoToken(t *testing.T) {
	t.Parallel()
	s := newSite(t, "secret")
	for _, line := range []string{"POST /v1/messages", "HEAD /v1/events", "GET /v1/status", "GET /metrics", "GET /page/data"} {
		for _, header := range []string{"Cookie: token=secret", "Authorization: Bearer ", "Authorization: Bearer secre", "Authorization: Basic secret"} {
			assert.Regexp(t, "^401", s.ask(line, "", header), "%s with %s", line, header)
		}
		assert.Regexp(t, "^200", s.ask(line, "", "Authorization: bearer secret", "Host: any.test"), line)
	}
	for _, path := range []string{"/livez", "/readyz", "/", "/page/script", "/page/style"} {
		assert.Regexp(t, "^200", s.ask("GET "+path, ""), path)
	}
}

func TestAWaitingFounderIsLiveButNotReady(t *testing.T) {
	t.Parallel()
	s := newSite(t, "", "b")
	assert.Equal(t, "200 ok\n", s.ask("GET /livez", ""))
	assert.Regexp(t, "^503 .*not in a view", s.ask("GET /readyz", ""))
	assert.Regexp(t, "^503 .*not sent", s.ask("POST /v1/messages", "x"))
	assert.Contains(t, s.ask("GET /v1/status", ""), `"health":"down","problems":[{"kind":"no_view","members":["b"]`)
}

func TestBodiesAreBounded(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	announce := func(size int) net.Conn {
		return s.raw(fmt.Sprintf("POST /v1/messages HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n", size))
	}
	assert.Contains(t, firstLine(t, announce(uic.MaxMessage+1)), " 413 ")
	status, _ := s.open("POST /v1/messages", io.MultiReader(strings.NewReader(strings.Repeat("x", uic.MaxMessage+1)))) // of unknown length
	assert.Equal(t, http.StatusRequestEntityTooLarge, status)

	var stalled []net.Conn
	for range maxBodies / uic.MaxMessage {
		stalled = append(stalled, announce(uic.MaxMessage))
		require.Contains(t, firstLine(t, stalled[len(stalled)-1]), " 100 ")
	}
	assert.False(t, s.bodies.TryAcquire(1))
	assert.Equal(t, "200 {\"order\":2}\n", s.ask("POST /v1/messages", "a small one passes"))
	for _, conn := range stalled {
		require.NoError(t, conn.Close())
	}
	s.until(func() bool { return s.bodies.TryAcquire(maxBodies) })
	assert.Equal(t, uic.Order(2), s.member.Status().Order, "half a body is no message")
}

func TestStreamsAreBounded(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	var last io.ReadCloser
	for range maxStreams {
		_, last = s.open("GET /v1/events", nil)
	}
	assert.Regexp(t, "^503 .*256 streams", s.ask("GET /v1/events", ""))
	s.ask("POST /v1/messages", "hi")
	assert.Equal(t, "2 hi\n", firstLine(t, last))
	require.NoError(t, last.Close())
	s.until(func() bool { return s.streams.open.Load() == maxStreams-1 })
}

func TestAReaderThatStopsIsCutOffAndHoldsNothingBack(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	s.raw("GET /v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
	s.until(func() bool { return s.streams.open.Load() == 1 })
	for body, i := strings.Repeat("x", 200<<10), 0; i < 100; i++ {
		require.Regexp(t, "^200", s.ask("POST /v1/messages", body))
	}
	s.until(func() bool { return s.streams.open.Load() == 0 })
}

func TestAStartBeyondTheEndWaitsOnlyAWhile(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	early := s.raw("GET /v1/events?from=3 HTTP/1.1\r\nHost: localhost\r\n\r\n")
	s.until(func() bool { return s.streams.open.Load() == 1 })
	s.ask("POST /v1/messages", "two")
	assert.Contains(t, firstLine(t, early), " 200 ")
	assert.Regexp(t, "^409 .*only order 2", s.ask("GET /v1/events?from=99", ""))
}
