package web

import (
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

// unvisited is a listener that lets virtual time pass, which a socket does not.
type unvisited chan struct{}

func (l unvisited) Accept() (net.Conn, error) { <-l; return nil, net.ErrClosed }
func (l unvisited) Close() error              { close(l); return nil }
func (unvisited) Addr() net.Addr              { return &net.TCPAddr{} }

func TestAPostOfUnknownOutcomeCanBeRepeatedAtAnotherMember(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, peers := transport.NewNetwork(transport.NetworkOptions{}), []string{"a", "b"}
		ends, servers := []*transport.Endpoint{network.Attach(), network.Attach()}, make([]*Server, len(peers))
		for i, name := range peers {
			cfg := uic.Config{Name: name, Peers: peers, Insecure: true, Logger: slog.New(slog.DiscardHandler), Transport: ends[i]}
			member, err := uic.Open(cfg)
			require.NoError(t, err)
			servers[i] = Serve(make(unvisited), member, Config{Member: cfg, AppendEvent: appendPlain})
			defer servers[i].Close()
			defer member.Close()
		}
		post := func(at *Server) string {
			r, w := httptest.NewRequest(http.MethodPost, "http://localhost/v1/messages", strings.NewReader("x")), httptest.NewRecorder()
			r.Header.Set("Idempotency-Key", "k")
			at.http.Handler.ServeHTTP(w, r)
			return fmt.Sprintf("%d %s", w.Code, w.Body)
		}
		time.Sleep(patience)
		network.Partition(ends[:1])
		assert.Regexp(t, `^504 .*"outcome_unknown".*within 10 s.*post it again`, post(servers[0]))
		assert.Regexp(t, `^503 .*not sent.*majority`, post(servers[0]))

		network.Heal()
		time.Sleep(patience)
		require.Equal(t, uic.Order(2), servers[1].member.Status().Order, "the first post was delivered after all")
		assert.Equal(t, "200 {\"order\":2}\n", post(servers[1]))
		assert.Equal(t, uic.Order(2), servers[1].member.Status().Order)
	})
}
