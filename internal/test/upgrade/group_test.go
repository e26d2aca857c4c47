//go:build linux

package upgrade

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/cli/agree"
	"github.com/urgc/urgc/internal/test/harness"
)

// httpAddr is where each urgcnode member listens, on the loopback of its own host.
const httpAddr = "127.0.0.1:8080"

var founders = []string{"a", "b", "c"}

// setup is the kind of group.
type setup struct {
	durable bool
	// service runs testdata/service in place of urgcnode.
	service bool
	flags   []string
}

// keepView is for durable members, whose view a slow start must not change.
var keepView = []string{"--exclude-after", "1m"}

// group is the members a, b and c, each of any release. Host d is for clients, or
// for a joiner of that name.
type group struct {
	*harness.Group
	setup
	root   string
	latest map[string]*harness.Process
}

func newGroup(t *testing.T, s setup) *group {
	t.Helper()
	root := t.TempDir() // first, so that it is removed after the members have ended
	return &group{harness.NewGroup(t, strings.Join(founders, ""), s.flags...), s, root, make(map[string]*harness.Process)}
}

func (g *group) dir(name string) string { return filepath.Join(g.root, name) }

// start runs a member of a release, and waits for nothing. The member takes over
// the directory and the input of the last one with its name.
func (g *group) start(r *release, name string) *harness.Process {
	g.T.Helper()
	var flags []string
	if g.durable {
		flags = append(flags, "--data-dir", g.dir(name))
	}
	var p *harness.Process
	if g.service {
		p = g.PrepareWith(r.service(g.T), name, flags...)
	} else {
		p = g.PrepareWith(r.urgcnode(g.T), name, append(flags, "--http", httpAddr)...)
	}
	if before := g.latest[name]; before != nil {
		p.Input = before.Input
	}
	g.latest[name] = p
	return g.Launch(p, g.Host(name))
}

// found starts a, b and c, and waits for their view.
func (g *group) found(r *release) {
	g.T.Helper()
	for _, name := range founders {
		g.start(r, name)
	}
	if !g.service {
		harness.AwaitView(g.members()...)
		return
	}
	for _, p := range g.members() {
		p.AwaitLog(wholeView)
	}
}

const wholeView = `new view .* members="\[a b c\]"`

// members are the latest processes of a, b and c, but for those named.
func (g *group) members(except ...string) (members []*harness.Process) {
	for _, name := range founders {
		if !slices.Contains(except, name) {
			members = append(members, g.latest[name])
		}
	}
	return members
}

// stop ends a member as an operator would.
func (g *group) stop(name string) {
	g.T.Helper()
	g.latest[name].Signal(syscall.SIGTERM)
	g.latest[name].RequireExit(0)
}

// command starts any urgcnode command on a member's host. Its Result has both its
// output and its log.
func (g *group) command(r *release, host string, args ...string) *harness.Process {
	g.T.Helper()
	return g.On(g.Host(host), r.urgcnode(g.T).Command(g.T, args...))
}

// client starts send or watch on the free host.
func (g *group) client(r *release, input io.Reader, args ...string) *harness.Process {
	g.T.Helper()
	patience := harness.Patience.String()
	return g.Client(r.urgcnode(g.T), input, append(args, "--timeout", patience, "--session-timeout", patience)...)
}

// confirmation is a line of "send --json".
type confirmation struct {
	Order   uint64 `json:"order"`
	Reply   string `json:"reply"`
	Replies []struct {
		Member string `json:"member"`
		Reply  string `json:"reply"`
	} `json:"replies"`
}

// message is a line of "watch --json".
type message struct {
	Type   string `json:"type"`
	Order  uint64 `json:"order"`
	Sender string `json:"sender"`
	Data   string `json:"data"`
}

// printed decodes the complete lines of a command's output.
func printed[T any](p *harness.Process) (values []T) {
	p.T.Helper()
	for line := range bytes.Lines(p.Stdout.Bytes()) {
		if bytes.HasSuffix(line, []byte("\n")) {
			var v T
			require.NoError(p.T, json.Unmarshal(line, &v), "%s printed %.200q", p.Name, line)
			values = append(values, v)
		}
	}
	return values
}

// send returns once all of input is confirmed.
func (g *group) send(r *release, input string, flags ...string) []confirmation {
	g.T.Helper()
	p := g.client(r, strings.NewReader(input), append([]string{"send", "--json"}, flags...)...)
	p.RequireExit(0)
	return printed[confirmation](p)
}

// watch returns once the watcher has its place.
func (g *group) watch(r *release, args ...string) *harness.Process {
	g.T.Helper()
	p := g.client(r, nil, append([]string{"watch", "--json"}, args...)...)
	p.AwaitLog("watching")
	return p
}

// sender is a client that sends numbered lines steadily, under the subject /NAME.
type sender struct {
	*harness.Process
	padding int
}

func (g *group) load(r *release, name string, padding int) sender {
	g.T.Helper()
	input := harness.NewSource(g.T, name)
	p := g.client(r, input.R, "send", "--json", "--name", name, "--subject", "/"+name)
	p.Input = input
	input.Write(harness.MaxLines, padding, harness.Pace)
	return sender{p, padding}
}

// line is what the sender's input has as line n, counting from 1.
func (s sender) line(n int) string { return fmt.Sprintf("#%s %d %*s", s.Input.ID, n, s.padding, "") }

// awaitProgress waits until n lines that are not yet written are confirmed.
func (s sender) awaitProgress(n int) {
	s.T.Helper()
	s.AwaitLines(s.Input.Count() + n)
}

// finish ends the input, and returns a confirmation for each line of it.
func (s sender) finish() []confirmation {
	s.T.Helper()
	s.Input.Stop()
	require.NoError(s.T, s.Input.W.Close())
	s.RequireExit(0)
	confirmed := printed[confirmation](s.Process)
	require.Len(s.T, confirmed, s.Input.Count(), "confirmations at %s", s.Input.ID)
	return confirmed
}

// requireDelivered holds each confirmation against the members' history, and returns
// what a watcher of the sender's subject must have printed.
func (s sender) requireDelivered(confirmed []confirmation, history []agree.Event) (messages []message) {
	s.T.Helper()
	byOrder := make(map[uint64]agree.Event)
	for _, e := range history {
		byOrder[e.Order] = e
	}
	for i, c := range confirmed {
		require.Equal(s.T, agree.Event{Order: c.Order, Sender: s.Input.ID, Data: []byte(s.line(i + 1))}, byOrder[c.Order])
		messages = append(messages, message{"message", c.Order, s.Input.ID, s.line(i + 1)})
	}
	return messages
}

func requirePrints(watcher *harness.Process, want []message) {
	watcher.T.Helper()
	watcher.AwaitLines(len(want))
	require.Equal(watcher.T, want, printed[message](watcher))
}

// request makes one HTTP request of a member. The status is 0 if nothing answers.
func (g *group) request(name, method, path, body string, header http.Header) (status int, answer string) {
	g.T.Helper()
	client := http.Client{Timeout: harness.Patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(_ context.Context, network, addr string) (conn net.Conn, err error) {
			// With one literal address Dial starts no goroutine, which would be off the host.
			err = g.Host(name).Do(func() (err error) {
				conn, err = net.Dial(network, addr)
				return err
			})
			return conn, err
		},
	}}
	req, err := http.NewRequestWithContext(g.T.Context(), method, "http://"+httpAddr+path, strings.NewReader(body))
	require.NoError(g.T, err)
	req.Header = header.Clone()
	resp, err := client.Do(req)
	if err != nil {
		return 0, err.Error()
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	require.NoError(g.T, err)
	return resp.StatusCode, string(text)
}

// post sends a message under an idempotency key. As the manual says, it is posted
// again until the answer is sure.
func (g *group) post(name, key, data string) (status int, answer string) {
	g.T.Helper()
	g.latest[name].Until("answer a post", func() bool {
		status, answer = g.request(name, http.MethodPost, "/v1/messages", data, http.Header{"Idempotency-Key": {key}})
		return status != 0 && status != http.StatusServiceUnavailable && status != http.StatusGatewayTimeout
	})
	return status, answer
}

// keyed is the answer to the first post under each key. The key is also the body.
type keyed map[string]string

func (k keyed) add(g *group, name, key string) {
	g.T.Helper()
	status, answer := g.post(name, key, key)
	require.Equal(g.T, http.StatusOK, status, answer)
	k[key] = answer
}

func (k keyed) requireKnownTo(g *group, name string) {
	g.T.Helper()
	for key, first := range k {
		_, answer := g.post(name, key, key)
		require.Equal(g.T, first, answer, "a repeat of %q at %s", key, name)
		status, answer := g.post(name, key, "another body")
		require.Equal(g.T, http.StatusUnprocessableEntity, status, "a reuse of %q at %s: %s", key, name, answer)
	}
}
