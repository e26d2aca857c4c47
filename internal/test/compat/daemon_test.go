//go:build linux

package compat

import (
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/lab/labtest"
	"github.com/urgc/urgc/uic"
)

// Each group is named after the HTTP address of its member a.
const (
	top    = "127.0.0.1:8080" // durable, and has one of everything
	child  = "127.0.0.1:8081" // a site below that, which b joins
	unwell = "127.0.0.1:8082" // waits for a founder
	brief  = "127.0.0.1:8083" // has forgotten its first events, and needs the token

)

// The commands whose ends are recorded.
const (
	joiner    = "run --name b --json"
	forgetter = "run --name a --peers a --history 64KiB --http-token-file token --http " + brief
	worker    = "work /jobs --queue q --tries 1 -- false"
	entity    = "channel news --json"
)

const (
	commandSource = "../../../cmd/urgcnode"
	serverSource  = commandSource + "/internal/web"
)

// daemons runs urgcnode on a host of its own.
type daemons struct {
	*testing.T
	host *lab.Host
	dir  string
	// printed has the files with the output of commands that go on running.
	printed map[string][]string
	started map[string]*exec.Cmd // by their lines
}

func TestDaemon(t *testing.T) {
	d := &daemons{T: t, host: labtest.New(t, 1).Hosts[0], dir: t.TempDir(), printed: map[string][]string{}, started: map[string]*exec.Cmd{}}
	d.populate()
	printed, exits := d.describeOutput(), d.describeExits()
	// The requests come after those, since they delete things.
	hold(t, "http.txt", d.describeHTTP())
	printed = append(printed, d.describeStreams()...)
	checkOutput(t, printed)
	hold(t, "output.txt", printed)
	exits = append(exits, d.describeStops()...)
	requireShown(t, exits, commandSource, exitConstant, " exits with %s\n")
	hold(t, "exits.txt", exits)
}

// populate leaves no list empty and no optional field out, since those would hide what
// they hold. It waits for each, because a line that is there by luck makes the record flaky.
func (d *daemons) populate() {
	require.NoError(d, uic.WriteKeyFile(filepath.Join(d.dir, "tree.key"), uic.NewKey()))
	d.start(top, "run --name a --peers a --data-dir top --tree-key-file tree.key --tree-listen 127.0.0.1:7780 --http "+top, "")
	d.start(child, "run --name a --peers a --json --early --tree-key-file tree.key --parent 127.0.0.1:7780 --http "+child, "early\n")
	d.start(unwell, "run --name a --peers a,absent --data-dir unwell --http "+unwell, "")
	require.NoError(d, os.WriteFile(filepath.Join(d.dir, "token"), []byte(secret), 0o600))
	d.start(brief, forgetter, strings.Repeat(strings.Repeat("x", 999)+"\n", 300))
	d.startEcho()
	d.awaitAnswer(unwell, "/v1/status", "absent")
	d.awaitAnswer(child, "/v1/tree", `"state":"up"`)
	d.start(child, joiner, "")
	d.start(child, entity, "")
	d.start(top, worker, "")
	d.start(top, "lock l -- cat", "")
	d.start(top, "channel ops dev --json", `{"channel":"ops","data":"x"}`+"\n"+`{"channel":"ops","data_base64":"/w=="}`+"\n"+`{"leave":"dev"}`+"\n")
	d.awaitAnswer(top, "/v1/queues", `"workers":1`)
	for _, data := range []string{"w", "x", "y", "\xff"} {
		d.must(top, http.MethodPost, "/v1/messages?subject=/jobs", data)
		d.must(child, http.MethodPost, "/v1/messages?subject=/jobs", data)
	}
	d.must(top, http.MethodPost, "/v1/decisions/raw", "\xff")
	d.suspect()
	d.awaitAnswer(top, "/v1/queues", `"set_aside":4`)
	d.awaitAnswer(top, "/v1/locks", `"name":"l"`)
	d.awaitAnswer(child, "/v1/members", `"name":"b"`)
	d.awaitPrinted("channel", `"leave"`, `"data_base64"`, `"news"`)
	d.awaitAnswer(brief, "/v1/status", `"order":301`)
	d.awaitPrinted("run", `"early"`, `"gap"`, `"data_base64"`)
	for _, site := range []string{top, child} {
		d.awaitAnswer(site, "/v1/tree", `"problems":[]`)
	}
}

// suspect gives up a broadcast, which only a program can.
func (d *daemons) suspect() {
	ctx, cancel := context.WithTimeout(d.Context(), time.Minute)
	defer cancel()
	var client *uic.Client
	require.NoError(d, d.host.Do(func() (err error) {
		client, err = uic.Dial(ctx, uic.ClientConfig{Cluster: top, Insecure: true, Interface: lab.Interface})
		return err
	}))
	defer client.Close()
	_, err := client.AwaitBroadcast(ctx, "nobody", "x", 0)
	require.ErrorIs(d, err, uic.ErrSuspected)
}

// command is a member or a client of a group, or with no group has just its own words.
func (d *daemons) command(group, line string) *exec.Cmd {
	words := strings.Fields(line)
	if group != "" {
		words = append([]string{words[0], "--cluster", group, "--insecure", "--iface", lab.Interface}, words[1:]...)
	}
	cmd := exec.CommandContext(d.Context(), filepath.Join(built(d.T), "urgcnode"), words...)
	cmd.Dir = d.dir
	return cmd
}

// start gives a command its input, and keeps that open until the test ends.
func (d *daemons) start(group, line, input string) {
	cmd := d.command(group, line)
	out, err := os.CreateTemp(d.dir, "out")
	require.NoError(d, err)
	defer out.Close()
	if cmd.Stdout = out; strings.Contains(line, "--json") {
		d.printed[cmd.Args[1]] = append(d.printed[cmd.Args[1]], out.Name())
	}
	in, err := cmd.StdinPipe()
	require.NoError(d, err)
	require.NoError(d, d.host.Start(cmd))
	d.started[line] = cmd
	d.Cleanup(func() { _ = cmd.Wait() })
	_, err = io.WriteString(in, input)
	require.NoError(d, err)
}

func (d *daemons) printedBy(command string) (text string) {
	for _, path := range d.printed[command] {
		part, err := os.ReadFile(path)
		require.NoError(d, err)
		text += string(part)
	}
	return text
}

func (d *daemons) await(what string, get func() string, wanted ...string) {
	d.Helper()
	deadline := time.Now().Add(time.Minute)
	for _, want := range wanted {
		for got := get(); !strings.Contains(got, want); got = get() {
			require.True(d, time.Now().Before(deadline), "%s never had %s:\n%s", what, want, got)
			time.Sleep(10 * time.Millisecond)
		}
	}
}

func (d *daemons) awaitPrinted(command string, wanted ...string) {
	d.Helper()
	d.await(command, func() string { return d.printedBy(command) }, wanted...)
}

func (d *daemons) awaitAnswer(address, path, want string) {
	d.Helper()
	d.await(address+path, func() string { return d.ask(address, http.MethodGet, path, "", bearer).body }, want)
}

const (
	secret = "0123456789abcdef"
	bearer = "Authorization: Bearer " + secret
)

// answer has no status if there was none, and then the cause as its body.
type answer struct {
	status int
	header http.Header
	body   string
}

func (d *daemons) ask(address, method, path, body string, headers ...string) answer {
	client := http.Client{Timeout: time.Minute, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(_ context.Context, network, address string) (conn net.Conn, err error) {
			err = d.host.Do(func() (err error) { conn, err = net.Dial(network, address); return err })
			return conn, err
		},
	}}
	request, err := http.NewRequestWithContext(d.Context(), method, "http://"+address+path, strings.NewReader(body))
	require.NoError(d, err)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
	}
	response, err := client.Do(request)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return answer{body: err.Error()}
	}
	return answer{response.StatusCode, response.Header, string(text)}
}

func (d *daemons) must(address, method, path, body string) answer {
	d.Helper()
	a := d.ask(address, method, path, body, bearer)
	require.Equal(d, 2, a.status/100, "%s %s: %s", method, path, a.body)
	return a
}
