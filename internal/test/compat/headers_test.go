//go:build linux

package compat

import (
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

var (
	headerRead   = regexp.MustCompile(`[hH]eader\.(?:Get|Values)\("([\w-]+)"\)`)
	refusalValue = regexp.MustCompile(`refusal\{http\.Status(\w+), "(\w+)"\}`)
)

// headed are requests whose answers would be others if the header were ignored.
var headed = []struct{ address, line, header string }{
	{top, "GET /v1/events?until=5", "Last-Event-ID: 2"},
	{top, "GET /v1/events?from=1&until=5", "Accept: text/event-stream"},
	{top, "POST /v1/messages?subject=/first", "Idempotency-Key: k"},
	{top, "POST /v1/messages?subject=/other", "Idempotency-Key: k"},
	{top, "GET /v1/status", "Sec-Fetch-Site: cross-site"},
	{top, "GET /v1/status", "Origin: http://other.example"},
	{brief, "GET /v1/status", bearer},
	{brief, "GET /v1/status", "Authorization: Bearer wrong"},
}

func (d *daemons) describeHeaders() (lines []string) {
	for _, r := range headed {
		method, path, _ := strings.Cut(r.line, " ")
		lines = append(lines, describeHead(d.T, r.line+" with "+r.header, d.ask(r.address, method, path, "", r.header))...)
	}
	requireShown(d.T, lines, serverSource, headerRead, " with %s: ")
	return lines
}

// describeHead gives the status, and those headers that the manual names.
func describeHead(t *testing.T, request string, a answer) []string {
	manual, err := os.ReadFile("../../../docs/reference/http.md")
	require.NoError(t, err)
	require.NotZero(t, a.status, a.body)
	lines := []string{fmt.Sprintf("%s answers status %d", request, a.status)}
	for name := range a.header {
		if strings.Contains(string(manual), "`"+name+"`") {
			value, _, _ := strings.Cut(a.header.Get(name), ";") // A media type's parameters may change.
			lines = append(lines, request+" answers header "+name+": "+value)
		}
	}
	return lines
}

// describeErrors reads the source, since some errors take a full table or a failure to bring about.
func describeErrors(t *testing.T) (lines []string) {
	statuses := map[string]int{}
	for status := 400; status < 600; status++ {
		statuses[strings.ReplaceAll(http.StatusText(status), " ", "")] = status
	}
	for _, m := range findInSource(t, serverSource, refusalValue) {
		require.Contains(t, statuses, m[1])
		lines = append(lines, fmt.Sprintf("the error %s has status %d", m[2], statuses[m[1]]))
	}
	return lines
}
