package web

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
)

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

// refuser answers the requests that fail, and counts them.
type refuser struct{ counts *prometheus.CounterVec }

func newRefuser() *refuser {
	counts := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "urgc_http_errors_total", Help: "HTTP requests that failed."}, []string{"error"})
	for _, r := range refusals {
		counts.WithLabelValues(r.code)
	}
	return &refuser{counts}
}

func (f *refuser) refuse(w http.ResponseWriter, how refusal, format string, args ...any) {
	f.counts.WithLabelValues(how.code).Inc()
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

// query refuses what a lenient parser would drop, since a misspelt parameter would
// otherwise lose a subject or skip events in silence.
func (f *refuser) query(w http.ResponseWriter, r *http.Request, known ...string) (url.Values, bool) {
	values, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		f.refuse(w, badRequest, "percent-encode the query: %v", err)
		return nil, false
	}
	for name, list := range values {
		if !slices.Contains(known, name) || len(list) != 1 || list[0] == "" {
			f.refuse(w, badRequest, "the parameter %.40q is unknown, repeated or empty: this path takes %s", name, strings.Join(known, ", "))
			return nil, false
		}
	}
	return values, true
}
