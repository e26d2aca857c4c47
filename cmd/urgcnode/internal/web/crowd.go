package web

import (
	"fmt"
	"net/http"
	"time"
)

const moreFiles = "raise 'ulimit -n' or LimitNOFILE= to 2048, which allows all 1024"

// held runs a request that may last, if fewer than most are under way.
func (s *Server) held(most func() int, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if n := most(); !s.listener.hold(r, n) {
			s.warnCrowded()
			s.refuse(w, unavailable, "not sent or done, since this member has %d requests under way: try again, or use another", n)
			return
		}
		next(w, r)
	}
}

// takingTurns ends each connection with its answer while a newcomer waits, or clients that
// never pause would keep their places for ever.
func (s *Server) takingTurns(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s.listener.crowded.Load() {
			w.Header().Set("Connection", "close")
		}
		next.ServeHTTP(w, r)
	})
}

// evicted tells a client why, if it can. One that has had an answer takes a close for the
// usual end of an idle connection, and one that speaks TLS could not read this.
func (s *Server) evicted(c *connection) {
	s.metrics.evicted.Inc()
	s.warnCrowded()
	if c.used || s.cfg.Certificate != nil || c.SetWriteDeadline(time.Now().Add(grace)) != nil {
		return
	}
	body := fmt.Sprintf(`{"error":%q,"detail":"not sent or done, since this member has too many connections, and this one brought no request in time: try again, or use another"}`+"\n", unavailable.code)
	_, _ = fmt.Fprintf(c, "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nContent-Length: %d\r\nContent-Type: application/json\r\nRetry-After: 1\r\n\r\n%s", len(body), body)
}

// warnCrowded logs on a goroutine of its own, since a blocked log must not stop the listener.
func (s *Server) warnCrowded() {
	last := s.warnedAt.Load()
	if now := time.Now().UnixNano(); time.Duration(now-last) < logGap || !s.warnedAt.CompareAndSwap(last, now) {
		return
	}
	cure, most := "spread the clients over more members", s.budget.connections()
	if most < maxConnections {
		cure = moreFiles
	}
	go s.cfg.Member.Logger.Warn("too many HTTP connections, so idle ones are closed and some requests refused: "+cure, "limit", most)
}
