// Package web is a member's HTTP side: the API, the metrics and the status page.
package web

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"go.uber.org/atomic"
	"golang.org/x/sync/semaphore"

	"github.com/urgc/urgc/tree"
	"github.com/urgc/urgc/uic"
)

const (
	maxHeader = 16 << 10

	headerWait  = 5 * time.Second
	requestWait = 30 * time.Second // for the whole of a request to arrive
	answerWait  = time.Minute      // and for it to be answered too
	idleWait    = time.Minute
	// closeWait lets the last answers and events out of a member that has stopped.
	closeWait = 400 * time.Millisecond
	// logGap is the least time between two lines of a kind that any stranger can cause.
	logGap = 10 * time.Second
)

// Config sets up a server.
type Config struct {
	// Member is the member's own settings.
	Member uic.Config
	// Site, if set, is the member's part in a tree.
	Site *tree.Site
	// Token, if set, must come with each request for the group's data.
	Token string
	// Certificate, if set, turns TLS on.
	Certificate *tls.Certificate
	// WaitAdvice, if set, is added to the reason why the member is in no view.
	WaitAdvice string
	// AppendEvent encodes an event as a line of JSON.
	AppendEvent func([]byte, *uic.Indication) []byte
}

// Server serves one member. It starts and stops the parts, of which each family of
// paths has its own.
type Server struct {
	member  *uic.Member
	http    http.Server
	workers sync.WaitGroup

	backlog *backlog
	bodies  *semaphore.Weighted // the bytes of large bodies in memory
	crowd   *crowd
	health  *health
	streams *streams
	sampler *sampler
}

// Serve takes over the listener and returns at once. The caller passes each of the
// member's indications to Observe.
func Serve(listener net.Listener, member *uic.Member, cfg Config) *Server {
	refuser := newRefuser()
	s := &Server{
		member: member, backlog: newBacklog(cfg.Member.HistoryBytes, cfg.AppendEvent), bodies: semaphore.NewWeighted(maxBodies),
		crowd: newCrowd(listener, &cfg, refuser), sampler: &sampler{member: member, confirm: newConfirmHistogram()},
	}
	s.backlog.last = max(cfg.Member.From, 1) - 1
	s.health = &health{cfg: &cfg, member: member, backlog: s.backlog}
	s.streams = &streams{member: member, backlog: s.backlog, refuser: refuser, budget: s.crowd.budget}
	if cfg.Member.DataDir != "" {
		s.streams.archive = newArchive(member, s.backlog)
	}
	s.http = http.Server{
		Handler: s.routes(&cfg, refuser), MaxHeaderBytes: maxHeader, ConnState: s.crowd.listener.track, ConnContext: withConnection,
		ReadHeaderTimeout: headerWait, ReadTimeout: requestWait, WriteTimeout: answerWait, IdleTimeout: idleWait,
		// Any stranger can fail a handshake, and must not fill the log that way.
		ErrorLog: slog.NewLogLogger(&rationed{Handler: cfg.Member.Logger.Handler()}, slog.LevelWarn),
	}
	if most := s.crowd.budget.connections(); most < maxConnections {
		cfg.Member.Logger.Info("the limit on open files leaves room for fewer HTTP connections: "+moreFiles, "connections", most)
	}
	if listener = s.crowd.listener; cfg.Certificate != nil {
		// Without HTTP/2, the bound on connections is one on requests too.
		listener = tls.NewListener(listener, &tls.Config{Certificates: []tls.Certificate{*cfg.Certificate}, MinVersion: tls.VersionTLS12})
	}
	s.workers.Go(func() {
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			cfg.Member.Logger.Error("stopped serving HTTP", "cause", err)
		}
	})
	return s
}

// Observe takes the member's next indication. It never waits for a reader.
func (s *Server) Observe(ind *uic.Indication) { s.backlog.add(ind) }

// Submit is the member's, and times some of the messages.
func (s *Server) Submit(ctx context.Context, msg uic.Message) (uic.Ticket, error) {
	return s.sampler.submit(ctx, msg)
}

// Await is the member's.
func (s *Server) Await(ctx context.Context, ticket uic.Ticket) error {
	return s.member.Await(ctx, ticket)
}

// Drain makes the member unready and refuses posts. Streams go on.
func (s *Server) Drain() { s.health.stopping.Store(true) }

// Close ends the streams once they have had every event, and then the connections.
func (s *Server) Close() {
	s.Drain()
	s.backlog.close()
	ctx, cancel := context.WithTimeout(context.Background(), closeWait)
	defer cancel()
	if s.http.Shutdown(ctx) != nil {
		_ = s.http.Close() // the stragglers can resume elsewhere
	}
	s.workers.Wait()
}

func (s *Server) routes(cfg *Config, refuser *refuser) http.Handler {
	var (
		member, confirm = s.member, s.sampler.confirm

		gate      = &gate{member, s.health, refuser}
		posts     = &poster{member, s.health, refuser, s.bodies, confirm}
		members   = &memberAPI{member, s.health, refuser}
		decisions = &decisionAPI{member, gate, refuser, s.bodies}
		locks     = &lockAPI{member, gate, refuser}
		queues    = &queueAPI{member, gate, refuser, s.bodies}
		sites     = &treeAPI{cfg.Site, gate, refuser}
		backups   = &backupAPI{member, refuser, cfg.Member.Logger}
		page      = &page{s.health, s.backlog, confirm}
		scraper   = &scraper{member, cfg.Site, s.backlog, s.health, s.crowd, s.streams}
		metrics   = scraper.handler(confirm, refuser.counts, s.crowd.evictions)
	)
	rt := newRouter(cfg.Token, s.crowd, refuser)
	rt.route(http.MethodPost, "/v1/messages", rt.request(posts.post))
	rt.route(http.MethodGet, "/v1/events", rt.request(s.streams.events))
	rt.route(http.MethodGet, "/v1/status", rt.guard.private(func(w http.ResponseWriter, _ *http.Request) { answer(w, http.StatusOK, s.health.status()) }))
	rt.route(http.MethodGet, "/v1/members", rt.guard.private(members.list))
	rt.route(http.MethodDelete, "/v1/members/{name}", rt.operation(members.remove))
	rt.route(http.MethodGet, "/v1/decisions", rt.guard.private(decisions.list))
	rt.route(http.MethodPost, "/v1/decisions/{name...}", rt.request(decisions.propose))
	rt.route(http.MethodGet, "/v1/decisions/{name...}", rt.request(decisions.decided))
	rt.route(http.MethodDelete, "/v1/decisions/{name...}", rt.operation(decisions.forget))
	rt.route(http.MethodGet, "/v1/locks", rt.guard.private(locks.list))
	rt.route(http.MethodGet, "/v1/locks/{name...}", rt.request(locks.holder))
	queues.routes(rt)
	sites.routes(rt)
	rt.route(http.MethodGet, "/v1/backup", rt.operation(backups.get))
	rt.route(http.MethodGet, "/metrics", rt.guard.private(metrics.ServeHTTP))
	rt.route(http.MethodGet, "/livez", s.health.live)
	rt.route(http.MethodGet, "/readyz", s.health.ready)
	rt.route(http.MethodGet, "/{$}", asset("index.html", "text/html"))
	rt.route(http.MethodGet, "/page/script", asset("page.js", "text/javascript"))
	rt.route(http.MethodGet, "/page/style", asset("page.css", "text/css"))
	rt.route(http.MethodGet, "/page/data", rt.guard.private(page.data))
	return rt.handler()
}

// rationed passes on one record in ten seconds.
type rationed struct {
	slog.Handler
	last atomic.Time
}

func (h *rationed) Handle(ctx context.Context, r slog.Record) error {
	if r.Time.Sub(h.last.Load()) < logGap {
		return nil
	}
	h.last.Store(r.Time)
	return h.Handler.Handle(ctx, r)
}
