//go:build linux

package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab"
)

// browser is a tab of headless Chromium. It is driven through pipes, which cross into
// a network namespace as a debugging port would not.
type browser struct {
	t       *testing.T
	to      *os.File
	from    *bufio.Reader
	session string
	calls   int
}

type browserResult struct {
	TargetID, SessionID string
	Data                []byte
	Result              struct{ Value string }
}

func (g *group) browse(host *lab.Host) *browser {
	t := g.T
	flags := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--user-data-dir=" + t.TempDir(),
		"--remote-debugging-pipe", "--no-proxy-server", "--window-size=1280,1000", "--host-resolver-rules=MAP rebound.test 127.0.0.1",
	}
	if os.Geteuid() == 0 {
		flags = append(flags, "--no-sandbox")
	}
	cmd := exec.CommandContext(t.Context(), tool(t, "chromium", "chromium-browser", "google-chrome"), flags...)
	commands, answers := harness.NewSource(t, "commands"), harness.NewSource(t, "answers")
	cmd.ExtraFiles = []*os.File{commands.R, answers.W}
	// It quits, and takes its helper processes along, when its input ends.
	cmd.Cancel, cmd.WaitDelay = commands.W.Close, harness.Patience
	g.On(host, cmd)
	require.NoError(t, answers.R.SetReadDeadline(time.Now().Add(4*harness.Patience)))
	b := &browser{t: t, to: commands.W, from: bufio.NewReader(answers.R)}
	tab := b.call("Target.createTarget", `{"url":"about:blank"}`).TargetID
	b.session = b.call("Target.attachToTarget", fmt.Sprintf(`{"targetId":%q,"flatten":true}`, tab)).SessionID
	return b
}

func (b *browser) call(method, params string) browserResult {
	b.t.Helper()
	b.calls++
	_, err := fmt.Fprintf(b.to, `{"id":%d,"sessionId":%q,"method":%q,"params":%s}`+"\x00", b.calls, b.session, method, params)
	require.NoError(b.t, err)
	for {
		text, err := b.from.ReadBytes(0)
		require.NoError(b.t, err)
		var answer struct {
			ID     int
			Result browserResult
		}
		if require.NoError(b.t, json.Unmarshal(text[:len(text)-1], &answer)); answer.ID == b.calls {
			return answer.Result
		}
	}
}

// eval gives the value of an expression as text, or nothing if it fails.
func (b *browser) eval(expression string) string {
	b.t.Helper()
	script := strconv.Quote("(async () => String(await (" + expression + ")))()")
	return b.call("Runtime.evaluate", `{"awaitPromise":true,"expression":`+script+`}`).Result.Value
}

func (b *browser) until(expression string) {
	b.t.Helper()
	harness.Await(b.t, expression, func() bool { return b.eval(expression) == "true" })
}

func (b *browser) shows(selector, text string) {
	b.t.Helper()
	b.until(fmt.Sprintf("document.querySelector(%q).textContent.includes(%q)", selector, text))
}

func (b *browser) visit(url string) {
	b.t.Helper()
	b.call("Page.navigate", fmt.Sprintf(`{"url":%q}`, url))
	b.until(fmt.Sprintf(`location.href == %q && document.readyState == "complete"`, url))
}

// screenshot writes to the directory that SCREENSHOTS names, for a person to look at.
func (b *browser) screenshot(name string) {
	if dir := os.Getenv("SCREENSHOTS"); dir != "" {
		b.until("document.getAnimations().length == 0")
		require.NoError(b.t, os.WriteFile(filepath.Join(dir, name+".png"), b.call("Page.captureScreenshot", "{}").Data, 0o600))
	}
}

func TestStatusPageInChromium(t *testing.T) {
	slow(t)
	t.Parallel()
	const (
		name    = `<img/src=x/onerror=document.title='run'>`
		subject = `/<script>document.title='run'</script>/&amp;"<i>`
	)
	g := newGroup(t, "abc", "--exclude-after", "1m")
	home := g.Host("a")
	b := g.browse(home)
	a := g.Start("a", "--http", loopback)
	others := []*harness.Process{g.Start("b", "--http", ":8080", "--http-token-file", tempFile(t, []byte(httpToken))), g.Start("c")}
	harness.AwaitView(a, others[0], others[1])
	g.Launch(g.Prepare(name), g.LAN.Hosts[3])
	a.Until("admit the newcomer", func() bool { return len(a.Output().Views) == 2 })
	require.NoError(t, g.LAN.BlockMulticast(g.LAN.Hosts[:1], g.LAN.Hosts[1:2]))
	g.send("hello\n", "--name", "<i>client</i>", "--subject", subject)

	b.visit("http://" + loopback + "/")
	for _, selector := range []string{"#members", "#views", "#seats"} {
		b.shows(selector, name)
	}
	b.shows("#messages", "<i>client</i>"+subject)
	b.shows("#members", "unicast")
	holder := g.locked("", "sleep 100", "--value", name)
	b.shows("#locks", name)
	assert.Equal(t, "0", b.eval(`document.querySelectorAll("body :is(img, script, i)").length`))
	assert.Equal(t, "true", b.eval(`performance.getEntriesByType("resource").every((r) => r.name.startsWith(location.href))`))
	b.screenshot("markup")
	holder.Signal(syscall.SIGTERM)
	holder.RequireExit(128 + int(syscall.SIGTERM))

	// This comes before the traffic, since a lone sender keeps the turn.
	b.until(fmt.Sprintf("hand.style.transform != %q", b.eval("hand.style.transform")))
	a.Input.Steady()
	b.until(`parseFloat(rate.textContent) > 1 && parseFloat(latency.textContent) > 0`)
	others[1].Signal(syscall.SIGSTOP)
	b.shows("#members", "csilent")
	b.shows("#problems", "c: not answering")
	b.screenshot("degraded")
	a.Input.Stop()

	b.visit(fmt.Sprintf("http://%v:8080/", g.Host("b").IPv4))
	for _, try := range [][2]string{{"needs a token", "wrong"}, {"wrong token", httpToken}} {
		b.shows("#health", try[0])
		b.eval(fmt.Sprintf(`(token.value = %q, login.requestSubmit())`, try[1]))
	}
	b.shows("#members", name)

	// Another site, and then one whose name leads to the member.
	var listener net.Listener
	require.NoError(t, home.Do(func() (err error) { listener, err = net.Listen("tcp", "127.0.0.1:9090"); return err }))
	site := http.Server{ReadHeaderTimeout: harness.Patience, Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<p>") })}
	go func() { _ = site.Serve(listener) }()
	defer site.Close()
	const target = "http://" + loopback
	b.visit("http://127.0.0.1:9090/")
	b.eval(`fetch("` + target + `/v1/messages", {method: "POST", mode: "no-cors", body: "forged"})`)
	assert.Equal(t, "refused", b.eval(`fetch("`+target+`/v1/status").then((r) => r.text(), () => "refused")`))
	b.visit("http://rebound.test:8080/v1/status")
	b.shows("body", "forbidden")

	b.visit(target + "/")
	assert.Contains(t, b.eval(`fetch("metrics").then((r) => r.text())`), `urgc_http_errors_total{error="forbidden"} 3`)
	assert.Contains(t, b.eval(`new Promise((done) => new EventSource("v1/events?from=1").onmessage = (e) => done(e.data))`), `"view":1`)
	assert.NotContains(t, a.Stdout.String(), "forged")
	a.Kill()
	b.shows("#health", "unreachable")
}
