//go:build linux

package compat

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/lab/labtest"
)

var (
	routeCall  = regexp.MustCompile(`route\(http\.Method(\w+), "([^"{]+(?:\{name[.]*\})?)`)
	metricType = regexp.MustCompile(`(?m)^# TYPE (urgc_\w+) (\w+)$`)
	series     = regexp.MustCompile(`(?m)^(urgc_\w+)\{(.*)\} `)
	label      = regexp.MustCompile(`(\w+)="([^"]*)"`)
)

// TestHTTP asks a running member. Only the list of paths to try comes from the source.
func TestHTTP(t *testing.T) {
	const address, unwell = "127.0.0.1:8080", "127.0.0.1:8081"
	host, dir := labtest.New(t, 1).Hosts[0], t.TempDir()
	output(t, "go", "build", "-buildvcs=false", "-o", dir, module+"/cmd/urgcnode")
	for address, peers := range map[string]string{address: "a", unwell: "a,absent"} {
		member := exec.CommandContext(t.Context(), filepath.Join(dir, "urgcnode"), "run", "--name", "a", "--peers", peers,
			"--cluster", address, "--insecure", "--iface", lab.Interface, "--http", address, "--data-dir", filepath.Join(dir, peers))
		require.NoError(t, host.Start(member))
		t.Cleanup(func() { _ = member.Wait() })
	}
	client := http.Client{Timeout: time.Minute, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(_ context.Context, network, address string) (conn net.Conn, err error) {
			err = host.Do(func() (err error) { conn, err = net.Dial(network, address); return err })
			return conn, err
		},
	}}
	ask := func(address, method, path string) (body string, ok bool) {
		request, err := http.NewRequestWithContext(t.Context(), method, "http://"+address+path, nil)
		if err != nil {
			return err.Error(), false
		}
		response, err := client.Do(request)
		if err != nil {
			return err.Error(), false
		}
		defer response.Body.Close()
		var text []byte
		if path != "/v1/events" { // which never ends
			text, err = io.ReadAll(response.Body)
		}
		return string(text), err == nil && response.StatusCode/100 == 2
	}
	var problem string
	require.Eventually(t, func() bool {
		_, ready := ask(address, http.MethodGet, "/readyz")
		problem, _ = ask(unwell, http.MethodGet, "/v1/status")
		status, _ := ask(address, http.MethodGet, "/metrics")
		return ready && strings.Contains(status, "urgc_feature_on") && strings.Contains(problem, "absent")
	}, time.Minute, 10*time.Millisecond)

	source, err := os.ReadFile("../../../cmd/urgcnode/internal/web/server.go")
	require.NoError(t, err)
	refusal, _ := ask(address, http.MethodGet, "/nowhere")
	lines := append(describeBody("GET /v1/status answers ", problem), describeBody("an error answers ", refusal)...)
	for _, m := range routeCall.FindAllStringSubmatch(string(source), -1) {
		method, path := strings.ToUpper(m[1]), m[2]
		if strings.HasPrefix(path, "/page/") {
			continue // The status page's own business.
		}
		if strings.HasSuffix(path, "{name}") {
			body, _ := ask(address, method, strings.ReplaceAll(path, "{name}", "nobody"))
			require.Contains(t, body, "no such member")
			lines = append(lines, method+" "+path)
			continue
		}
		body, ok := ask(address, method, strings.ReplaceAll(path, "{name...}", "x"))
		require.True(t, ok, "%s %s: %s", method, path, body)
		lines = append(lines, method+" "+path)
		lines = append(lines, describeBody(method+" "+path+" answers ", body)...)
		lines = append(lines, describeMetrics(body)...)
	}
	hold(t, "http.txt", lines)
}

func describeBody(prefix, body string) []string {
	var answer any
	if json.Unmarshal([]byte(body), &answer) != nil {
		return nil
	}
	return describeJSON(prefix, answer)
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
			if l[1] == "member" || l[1] == "release" || l[1] == "le" {
				l[0] = l[1] // Their values are data, and not names.
			}
			labels = append(labels, l[0])
		}
		lines = append(lines, "metric "+m[1]+"{"+strings.Join(labels, ",")+"}")
	}
	return lines
}
