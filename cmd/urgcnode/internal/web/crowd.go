package web

import (
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/atomic"
)

const moreFiles = "raise 'ulimit -n' or LimitNOFILE= to 2048, which allows all 1024"

// crowd shares the connections out, and turns away what does not fit.
type crowd struct {
	budget   budget
	listener *listener
	refuser  *refuser
	logger   *slog.Logger
	tls      bool

	evictions prometheus.Counter
	warnedAt  atomic.Int64 // in Unix nanoseconds
}

func newCrowd(inner net.Listener, cfg *Config, refuser *refuser) *crowd {
	cr := &crowd{
		budget: newBudget(cfg.Member.DataDir != ""), refuser: refuser, logger: cfg.Member.Logger, tls: cfg.Certificate != nil,
		evictions: prometheus.NewCounter(prometheus.CounterOpts{Name: "urgc_http_evictions_total", Help: "Idle or slow connections that were closed to make room."}),
	}
	cr.listener = newListener(inner, cr.budget.connections, cr.evicted)
	return cr
}

// held runs a request that may last, if fewer than most are under way.
func (cr *crowd) held(most func() int, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if n := most(); !cr.listener.hold(r, n) {
			cr.warn()
			cr.refuser.refuse(w, unavailable, "not sent or done, since this member has %d requests under way: try again, or use another", n)
			return
		}
		next(w, r)
	}
}

// takingTurns ends each connection with its answer while a newcomer waits, or clients that
// never pause would keep their places for ever.
func (cr *crowd) takingTurns(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if cr.listener.crowded.Load() {
			w.Header().Set("Connection", "close")
		}
		next.ServeHTTP(w, r)
	})
}

// evicted tells a client why, if it can. One that has had an answer takes a close for the
// usual end of an idle connection, and one that speaks TLS could not read this.
func (cr *crowd) evicted(c *connection) {
	cr.evictions.Inc()
	cr.warn()
	if c.used || cr.tls || c.SetWriteDeadline(time.Now().Add(grace)) != nil {
		return
	}
	body := fmt.Sprintf(`{"error":%q,"detail":"not sent or done, since this member has too many connections, and this one brought no request in time: try again, or use another"}`+"\n", unavailable.code)
	_, _ = fmt.Fprintf(c, "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nContent-Length: %d\r\nContent-Type: application/json\r\nRetry-After: 1\r\n\r\n%s", len(body), body)
}

// warn logs on a goroutine of its own, since a blocked log must not stop the listener.
func (cr *crowd) warn() {
	last := cr.warnedAt.Load()
	if now := time.Now().UnixNano(); time.Duration(now-last) < logGap || !cr.warnedAt.CompareAndSwap(last, now) {
		return
	}
	cure, most := "spread the clients over more members", cr.budget.connections()
	if most < maxConnections {
		cure = moreFiles
	}
	go cr.logger.Warn("too many HTTP connections, so idle ones are closed and some requests refused: "+cure, "limit", most)
}
