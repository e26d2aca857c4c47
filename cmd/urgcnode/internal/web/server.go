// Package web is a member's HTTP side: the API, the metrics and the status page.
package web

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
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

// Server serves one member.
type Server struct {
	cfg     Config
	member  *uic.Member
	http    http.Server
	backlog *backlog
	metrics *metrics
	sampler sampler

	budget   budget
	listener *listener
	warnedAt atomic.Int64 // of a crowd, in Unix nanoseconds
	bodies   *semaphore.Weighted
	streams  atomic.Int64
	stopping atomic.Bool
	workers  sync.WaitGroup
}

// Serve takes over the listener and returns at once. The caller passes each of the
// member's indications to Observe.
func Serve(listener net.Listener, member *uic.Member, cfg Config) *Server {
	s := &Server{
		cfg: cfg, member: member, bodies: semaphore.NewWeighted(maxBodies), budget: newBudget(cfg.Member.DataDir != ""),
		backlog: newBacklog(cfg.Member.HistoryBytes, cfg.AppendEvent),
	}
	s.backlog.last = max(cfg.Member.From, 1) - 1
	s.listener = newListener(listener, s.budget.connections, s.evicted)
	s.metrics = newMetrics(s)
	s.http = http.Server{
		Handler: s.takingTurns(s.routes()), MaxHeaderBytes: maxHeader, ConnState: s.listener.track, ConnContext: withConnection,
		ReadHeaderTimeout: headerWait, ReadTimeout: requestWait, WriteTimeout: answerWait, IdleTimeout: idleWait,
		// Any stranger can fail a handshake, and must not fill the log that way.
		ErrorLog: slog.NewLogLogger(&rationed{Handler: cfg.Member.Logger.Handler()}, slog.LevelWarn),
	}
	if most := s.budget.connections(); most < maxConnections {
		cfg.Member.Logger.Info("the limit on open files leaves room for fewer HTTP connections: "+moreFiles, "connections", most)
	}
	if listener = s.listener; cfg.Certificate != nil {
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

// Drain makes the member unready and refuses posts. Streams go on.
func (s *Server) Drain() { s.stopping.Store(true) }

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

func (s *Server) routes() http.Handler {
	mux := http.NewServeMux()
	allowed := map[string][]string{}
	route := func(method, path string, handler http.HandlerFunc) {
		mux.HandleFunc(method+" "+path, handler)
		if allowed[path] = append(allowed[path], method); len(allowed[path]) > 1 {
			return
		}
		mux.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Allow", strings.Join(allowed[path], ", "))
			s.refuse(w, badMethod, "use %s for this path", strings.Join(allowed[path], " or "))
		})
	}
	route(http.MethodPost, "/v1/messages", s.private(s.held(s.budget.requests, s.post)))
	route(http.MethodGet, "/v1/events", s.private(s.held(s.budget.requests, s.events)))
	route(http.MethodGet, "/v1/status", s.private(func(w http.ResponseWriter, _ *http.Request) { answer(w, http.StatusOK, s.status()) }))
	route(http.MethodGet, "/v1/members", s.private(s.members))
	route(http.MethodDelete, "/v1/members/{name}", s.private(s.held(s.budget.operations, s.removeMember)))
	route(http.MethodGet, "/v1/decisions", s.private(s.decisions))
	route(http.MethodPost, "/v1/decisions/{name...}", s.private(s.held(s.budget.requests, s.propose)))
	route(http.MethodGet, "/v1/decisions/{name...}", s.private(s.held(s.budget.requests, s.decided)))
	route(http.MethodDelete, "/v1/decisions/{name...}", s.private(s.held(s.budget.operations, s.forget)))
	route(http.MethodGet, "/v1/locks", s.private(s.locks))
	route(http.MethodGet, "/v1/locks/{name...}", s.private(s.held(s.budget.requests, s.holder)))
	s.routeQueues(route)
	s.routeTree(route)
	route(http.MethodGet, "/v1/backup", s.private(s.held(s.budget.operations, s.backup)))
	route(http.MethodGet, "/metrics", s.private(s.metrics.handler.ServeHTTP))
	route(http.MethodGet, "/livez", s.live)
	route(http.MethodGet, "/readyz", s.ready)
	route(http.MethodGet, "/{$}", asset("index.html", "text/html"))
	route(http.MethodGet, "/page/script", asset("page.js", "text/javascript"))
	route(http.MethodGet, "/page/style", asset("page.css", "text/css"))
	route(http.MethodGet, "/page/data", s.private(s.pageData))
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		s.refuse(w, notFound, UnknownPath+" /v1/messages, /v1/events, /v1/status, /v1/members, /v1/decisions, /v1/locks, /v1/queues, /v1/tree, /v1/backup, /metrics, /livez, /readyz and /")
	})
	return s.guard(mux)
}

// UnknownPath begins the detail with which every release refuses a path that it lacks.
const UnknownPath = "the paths are"

// refusal is a way to fail: a status, and a word for programs to act on.
type refusal struct {
	status int
	code   string
}

var (
	badRequest     = refusal{http.StatusBadRequest, "bad_request"}
	unauthorized   = refusal{http.StatusUnauthorized, "unauthorized"}
	forbidden      = refusal{http.StatusForbidden, "forbidden"}
	notFound       = refusal{http.StatusNotFound, "not_found"}
	badMethod      = refusal{http.StatusMethodNotAllowed, "bad_method"}
	ahead          = refusal{http.StatusConflict, "ahead"}
	tooOld         = refusal{http.StatusConflict, "too_old"}
	needed         = refusal{http.StatusConflict, "needed"}
	full           = refusal{http.StatusInsufficientStorage, "full"}
	tooLarge       = refusal{http.StatusRequestEntityTooLarge, "too_large"}
	keyReused      = refusal{http.StatusUnprocessableEntity, "key_reused"}
	unavailable    = refusal{http.StatusServiceUnavailable, "unavailable"}
	outcomeUnknown = refusal{http.StatusGatewayTimeout, "outcome_unknown"}

	refusals = []refusal{badRequest, unauthorized, forbidden, notFound, badMethod, ahead, tooOld, needed, full, noQueue, notAcked, tooLarge, keyReused, unavailable, outcomeUnknown}
)

// Failure is the body of every error.
type Failure struct {
	Code   string `json:"error"`
	Detail string `json:"detail"`
}

func (s *Server) refuse(w http.ResponseWriter, how refusal, format string, args ...any) {
	s.metrics.refused.WithLabelValues(how.code).Inc()
	if how == unavailable {
		w.Header().Set("Retry-After", "1")
	}
	// Whoever is refused keeps no connection, and need not finish its body.
	w.Header().Set("Connection", "close")
	answer(w, how.status, Failure{how.code, fmt.Sprintf(format, args...)})
}

func answer[Body Failure | Status | Members | Removed | Decision | Decisions | Deleted | Holder | Locks | Queues | AsideJobs | JobData | JobCount | Tree | Reinstalled | posted | pageData](w http.ResponseWriter, status int, body Body) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // it fails only if nobody is listening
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
