//go:build linux

package compat

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	routeCall  = regexp.MustCompile(`route\(http\.Method(\w+), "([^"]+?)(?:\{\$\})?"`)
	queryCall  = regexp.MustCompile(`\.query\(w, r, (.*)\)`)
	fieldTag   = regexp.MustCompile("`json:\"(\\w+)")
	wildcard   = regexp.MustCompile(`\{.*?\}`)
	metricType = regexp.MustCompile(`(?m)^# TYPE (urgc_\w+) (\w+)$`)
	series     = regexp.MustCompile(`(?m)^(urgc_\w+)\{(.*)\} `)
	label      = regexp.MustCompile(`(\w+)="([^"]*)"`)
)

// requests are made in this order. The words after a path fill its wildcards.
var requests = []struct{ address, line string }{
	{top, "GET /"},
	{top, "GET /livez"},
	{top, "GET /readyz"},
	{top, "GET /metrics"},
	{child, "GET /metrics"},
	{top, "GET /v1/status"},
	{child, "GET /v1/status"},
	{unwell, "GET /v1/status"},
	{top, "GET /v1/backup"},
	{top, "GET /v1/events?from=1&until=5&pattern=/jobs"},
	{top, "GET /v1/events?from=1&until=5"},
	{brief, "GET /v1/events?from=1&until=2"},
	{top, "POST /v1/messages?subject=/a&acks=none"},

	{top, "POST /v1/decisions/{name...} x"},
	{top, "GET /v1/decisions/{name...} x"},
	{top, "GET /v1/decisions/{name...} raw"},
	{top, "GET /v1/decisions/{name...} @nobody/x"},
	{top, "GET /v1/decisions?after=0"},
	{top, "DELETE /v1/decisions/{name...} x"},
	{top, "GET /v1/locks"},
	{top, "GET /v1/locks/{name...}?known=0 l"},

	{top, "GET /v1/queues"},
	{top, "GET /v1/queues/{name}/aside q"},
	{top, "GET /v1/queues/{name}/aside/{order} q 2"},
	{top, "POST /v1/queues/{name}/drop/{order} q 2"},
	{top, "POST /v1/queues/{name}/retry/{order} q 3"},
	{top, "POST /v1/queues/{name}/retry q"},
	{top, "POST /v1/queues/{name}/drop q"},
	{top, "DELETE /v1/queues/{name} q"},

	{top, "GET /v1/tree"},
	{child, "GET /v1/tree"},
	{top, "DELETE /v1/tree/children/{name} .1"},
	{child, "POST /v1/tree/reinstall"},
	{top, "GET /v1/members"},
	{child, "DELETE /v1/members/{name} b"},
}

// describeHTTP asks running members. The source only says what must not be left out.
func (d *daemons) describeHTTP() []string {
	refusal := d.ask(top, http.MethodPost, "/v1/messages?subject=/a&acks=all&timeout=1s", "").body
	require.Contains(d, refusal, "no_queue")
	lines := append(describeBody("an error answers ", refusal), "POST /v1/messages takes timeout")
	lines = slices.Concat(lines, describeErrors(d.T), d.describeHeaders())
	for _, r := range requests {
		words := strings.Fields(r.line)
		method, target, values := words[0], words[1], words[2:]
		a := d.must(r.address, method, wildcard.ReplaceAllStringFunc(target, func(string) (value string) {
			value, values = values[0], values[1:]
			return value
		}), "")
		route, query, _ := strings.Cut(method+" "+target, "?")
		parameters, err := url.ParseQuery(query)
		require.NoError(d, err)
		for name := range parameters {
			lines = append(lines, route+" takes "+name)
		}
		lines = slices.Concat(lines, []string{route}, describeHead(d.T, route, a), describeBody(route+" answers ", a.body), describeMetrics(a.body))
	}
	all := strings.Join(lines, "\n") + "\n"
	unseen := slices.DeleteFunc(inServer(d.T), func(name string) bool { return strings.Contains(all, name) })
	assert.Empty(d, unseen, "add requests that show these, so that they are recorded")
	return lines
}

// inServer gives the routes, parameters and fields that the server's code names, as the
// record would have them.
func inServer(t *testing.T) (names []string) {
	for _, m := range findInSource(t, serverSource, routeCall) {
		if !strings.HasPrefix(m[2], "/page/") { // The status page's own business.
			names = append(names, strings.ToUpper(m[1])+" "+m[2]+"\n")
		}
	}
	for _, m := range findInSource(t, serverSource, queryCall) {
		for name := range strings.SplitSeq(m[1], ", ") {
			names = append(names, " takes "+strings.Trim(name, `"`)+"\n")
		}
	}
	for _, m := range findInSource(t, serverSource, fieldTag) {
		names = append(names, "."+m[1])
	}
	return names
}

// describeBody takes any number of JSON values. An event's fields come under its type.
func describeBody(prefix, body string) (lines []string) {
	for values := json.NewDecoder(strings.NewReader(body)); ; {
		var value map[string]any
		if values.Decode(&value) != nil {
			return lines
		}
		kind, _ := value["type"].(string)
		lines = append(lines, describeJSON(prefix+kind, value)...)
	}
}

func describeJSON(path string, value any) (lines []string) {
	switch value := value.(type) {
	case map[string]any:
		for key, field := range value {
			lines = append(lines, describeJSON(path+"."+key, field)...)
		}
	case []any:
		lines = append(lines, path+" array")
		for _, item := range value {
			lines = append(lines, describeJSON(path+"[]", item)...)
		}
	case float64:
		lines = append(lines, path+" number")
	default:
		lines = append(lines, fmt.Sprintf("%s %T", path, value))
	}
	return lines
}

func describeMetrics(scrape string) (lines []string) {
	for _, m := range metricType.FindAllStringSubmatch(scrape, -1) {
		lines = append(lines, "metric "+m[1]+" "+m[2])
	}
	for _, m := range series.FindAllStringSubmatch(scrape, -1) {
		var labels []string
		for _, l := range label.FindAllStringSubmatch(m[2], -1) {
			if slices.Contains([]string{"member", "release", "le", "queue", "site", "channel", "root", "below"}, l[1]) {
				l[0] = l[1] // Their values are data, and not names.
			}
			labels = append(labels, l[0])
		}
		lines = append(lines, "metric "+m[1]+"{"+strings.Join(labels, ",")+"}")
	}
	return lines
}
