package web

import (
	"net/http"
	"strings"
)

// UnknownPath begins the detail with which every release refuses a path that it lacks.
const UnknownPath = "the paths are"

// router holds the paths, and says what a request must pass on its way to one.
type router struct {
	guard   *guard
	crowd   *crowd
	refuser *refuser
	mux     *http.ServeMux
	allowed map[string][]string // the methods, by path
}

func newRouter(token string, crowd *crowd, refuser *refuser) *router {
	mux := http.NewServeMux()
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		refuser.refuse(w, notFound, UnknownPath+" /v1/messages, /v1/events, /v1/status, /v1/members, /v1/decisions, /v1/locks, /v1/queues, /v1/tree, /v1/backup, /metrics, /livez, /readyz and /")
	})
	return &router{guard: &guard{token, refuser}, crowd: crowd, refuser: refuser, mux: mux, allowed: map[string][]string{}}
}

func (rt *router) handler() http.Handler { return rt.crowd.takingTurns(rt.guard.sameOrigin(rt.mux)) }

func (rt *router) route(method, path string, handler http.HandlerFunc) {
	rt.mux.HandleFunc(method+" "+path, handler)
	if rt.allowed[path] = append(rt.allowed[path], method); len(rt.allowed[path]) > 1 {
		return
	}
	rt.mux.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Allow", strings.Join(rt.allowed[path], ", "))
		rt.refuser.refuse(w, badMethod, "use %s for this path", strings.Join(rt.allowed[path], " or "))
	})
}

// request is for a private handler that may last.
func (rt *router) request(next http.HandlerFunc) http.HandlerFunc {
	return rt.guard.private(rt.crowd.held(rt.crowd.budget.requests, next))
}

// operation is request for one of an operator's, which has room beyond that of requests.
func (rt *router) operation(next http.HandlerFunc) http.HandlerFunc {
	return rt.guard.private(rt.crowd.held(rt.crowd.budget.operations, next))
}
