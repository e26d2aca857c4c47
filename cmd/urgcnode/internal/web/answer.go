package web

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/urgc/urgc/tree"
	"github.com/urgc/urgc/uic"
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
	noQueue        = refusal{http.StatusConflict, "no_queue"}
	notAcked       = refusal{http.StatusFailedDependency, "not_acknowledged"}
	full           = refusal{http.StatusInsufficientStorage, "full"}
	tooLarge       = refusal{http.StatusRequestEntityTooLarge, "too_large"}
	keyReused      = refusal{http.StatusUnprocessableEntity, "key_reused"}
	unavailable    = refusal{http.StatusServiceUnavailable, "unavailable"}
	outcomeUnknown = refusal{http.StatusGatewayTimeout, "outcome_unknown"}

	refusals = []refusal{badRequest, unauthorized, forbidden, notFound, badMethod, ahead, tooOld, needed, full, noQueue, notAcked, tooLarge, keyReused, unavailable, outcomeUnknown}
)

// cause is an error that has a refusal of its own.
type cause struct {
	err error
	how refusal
}

// The first that an error matches counts.
var causes = []cause{
	{uic.ErrNoReply, notAcked}, // the message is delivered, whatever else went wrong
	{uic.ErrNoQueue, noQueue},
	{uic.ErrUndecided, notFound},
	{uic.ErrNoMember, notFound},
	{tree.ErrNoChild, notFound},
	{uic.ErrNeeded, needed},
	{uic.ErrConflict, keyReused},
	{uic.ErrTooOld, tooOld},
	{uic.ErrFull, full},
}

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

// fail answers for a call to the group. The advice is for one that may have taken effect.
func (f *refuser) fail(w http.ResponseWriter, err error, advice string) {
	i := slices.IndexFunc(causes, func(c cause) bool { return errors.Is(err, c.err) })
	switch {
	// A cause's own refusal would say that nothing has happened.
	case i >= 0 && !errors.Is(err, uic.ErrOutcomeUnknown):
		f.refuse(w, causes[i].how, "%v", err)
	case errors.Is(err, uic.ErrNotSent):
		f.refuse(w, unavailable, "%v; try another member", err)
	default:
		f.refuse(w, outcomeUnknown, "%v; %s", err, advice)
	}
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
