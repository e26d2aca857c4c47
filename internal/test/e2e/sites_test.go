//go:build linux

package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/cli/agree"
	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/lab/labtest"
)

// cities is three sites, 20 ms apart each way. Each has a host for every member, and one for its entities.
type cities struct {
	t        *testing.T
	lan      *lab.LAN
	sites    []*city
	entities []*entity
}

type city struct {
	*group
	hosts    []*lab.Host
	members  map[string]*harness.Process
	groupKey string
	treeKey  string
	dataDir  string // if it is durable
	parent   *city
}

// newCities makes the first site the parent of the others, and starts nothing.
func newCities(t *testing.T, founders string) *cities {
	const sites = 3
	w, treeKey := &cities{t: t, lan: labtest.New(t, sites*(len(founders)+1))}, newKey(t)
	require.NoError(t, w.lan.Split(len(founders)+1, lab.WAN{Delay: 20 * time.Millisecond, Rate: 25e6, Queue: 40 * time.Millisecond}))
	for hosts := range slices.Chunk(w.lan.Hosts, len(founders)+1) {
		c := &city{hosts: hosts, members: map[string]*harness.Process{}, groupKey: newKey(t), treeKey: treeKey}
		c.group = &group{&harness.Group{T: t, LAN: w.lan, Founders: strings.Split(founders, "")}}
		c.Flags = []string{"--json", "--key-file", c.groupKey, "--peers", strings.Join(c.Founders, ","), "--http", loopback}
		if w.sites = append(w.sites, c); len(w.sites) > 1 {
			c.parent = w.sites[0]
		}
	}
	return w
}

// start gives the tree's settings in a file, to the members named or else to all.
func (c *city) start(names ...string) {
	settings := fmt.Sprintf("[run]\ntree-key-file = %q\ntree-listen = \":7780\"\n", c.treeKey)
	if c.parent != nil {
		var parents []string
		for i := range c.parent.Founders {
			parents = append(parents, fmt.Sprintf(`"%v:7780"`, c.parent.hosts[i].IPv4))
		}
		settings += "parent = [" + strings.Join(parents, ", ") + "]\n"
	}
	if len(names) == 0 {
		names = c.Founders
	}
	for _, name := range names {
		flags := []string{"--config", tempFile(c.T, []byte(settings))}
		if c.dataDir != "" {
			flags = append(flags, "--data-dir", filepath.Join(c.dataDir, name))
		}
		c.members[name] = c.Launch(c.Prepare(name, flags...), c.hosts[name[0]-'a'])
	}
}

func (c *city) all() (members []*harness.Process) {
	for _, name := range c.Founders {
		members = append(members, c.members[name])
	}
	return members
}

// ask runs an operator's command at the first member that is running.
func (c *city) ask(args ...string) (output string, exit int) {
	var out harness.Capture
	cmd := harness.Urgcnode(c.T, append(args, "--http", loopback)...)
	cmd.Stdout, cmd.Stderr = &out, &out
	_ = c.hosts[slices.IndexFunc(c.all(), (*harness.Process).Running)].Run(cmd) // the status says it all
	return out.String(), cmd.ProcessState.ExitCode()
}

// await asks until the answer fits, and returns the pattern's last group.
func (c *city) await(command, pattern string) string {
	c.T.Helper()
	var out string
	var match []string
	defer func() {
		if match == nil {
			c.T.Logf("the last answer:\n%s", out)
		}
	}()
	harness.Await(c.T, command+" to print "+pattern, func() bool {
		out, _ = c.ask(command)
		if match = regexp.MustCompile(pattern).FindStringSubmatch(out); match == nil {
			time.Sleep(50 * time.Millisecond) // each try is a process
		}
		return match != nil
	})
	return match[len(match)-1]
}

// entity is a process of "urgcnode channel --json", which keeps sending to its channels in turn.
type entity struct {
	*harness.Process
	channels []string
	quiet    func()
	underWay atomic.Int64

	mu      sync.Mutex
	log     agree.Entity
	partial []byte
	readAt  []time.Time
}

func (w *cities) enter(c *city, name string, channels ...string) *entity {
	e := &entity{Process: c.Prepare(name), channels: channels, log: agree.Entity{Name: name}}
	e.Cmd = harness.Urgcnode(w.t, append([]string{"channel", "--json", "--name", name, "--key-file", c.groupKey, "--timeout", "0"}, channels...)...)
	e.Cmd.Stdout, e.Cmd.Stderr = e, &e.Stderr
	c.Launch(e.Process, c.hosts[len(c.Founders)])
	e.AwaitLog(fmt.Sprintf(`(?s)(msg=entered.*){%d}`, len(channels)))
	w.entities = append(w.entities, e)

	stop, stopped := make(chan struct{}), make(chan struct{})
	e.quiet = sync.OnceFunc(func() { close(stop); <-stopped })
	w.t.Cleanup(e.quiet)
	go func() {
		defer close(stopped)
		for n := 0; ; {
			select {
			case <-stop:
				return
			case <-time.After(15 * time.Millisecond):
			}
			// A local message waits for those before it that went up, so a fixed rate could pile up.
			if e.underWay.Load() < 12 {
				e.send(channels[n%len(channels)])
				n++
			}
		}
	}()
	return e
}

// enterEverywhere gives each site an entity in overlapping channels, and one that stays local.
func (w *cities) enterEverywhere() (wide, local []*entity) {
	for i, c := range w.sites {
		own := fmt.Sprint("local", i)
		channels := []string{own, "all", "children"}
		if i == 0 {
			channels = channels[:2]
		}
		wide, local = append(wide, w.enter(c, fmt.Sprint("w", i), channels...)), append(local, w.enter(c, fmt.Sprint("l", i), own))
	}
	return wide, local
}

func (e *entity) Write(output []byte) (int, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.partial = append(e.partial, output...)
	for {
		line, rest, whole := bytes.Cut(e.partial, []byte("\n"))
		if !whole {
			return len(output), nil
		}
		var ev agree.ChannelEvent
		assert.NoError(e.T, json.Unmarshal(line, &ev))
		if ev.Type == "gap" {
			e.underWay.Store(0)
		} else if ev.Type == "message" && ev.Sender == e.Name {
			e.underWay.Dec()
		}
		e.log.Read, e.readAt, e.partial = append(e.log.Read, ev), append(e.readAt, time.Now()), rest
	}
}

func (e *entity) send(channel string) agree.ChannelEvent {
	e.mu.Lock()
	m := agree.Emitted{Channel: channel, Data: fmt.Sprint(len(e.log.Sent)), After: len(e.log.Read)}
	e.log.Sent = append(e.log.Sent, m)
	e.underWay.Inc()
	e.mu.Unlock()
	_, _ = fmt.Fprintf(e.Input.W, `{"channel":%q,"data":%q}`+"\n", m.Channel, m.Data) // the check finds what is missing
	return agree.ChannelEvent{Type: "message", Channel: channel, Sender: e.Name, Data: m.Data}
}

func (e *entity) transcript() agree.Entity {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.log
}

// count takes the events that have every field which like has.
func (e *entity) count(like agree.ChannelEvent) (n int) {
	fits := func(got, want string) bool { return want == "" || got == want }
	for _, ev := range e.transcript().Read {
		if ev.Type == like.Type && fits(ev.Channel, like.Channel) && fits(ev.Site, like.Site) && fits(ev.Sender, like.Sender) && fits(ev.Data, like.Data) {
			n++
		}
	}
	return n
}

func (e *entity) awaitEvent(like agree.ChannelEvent) {
	e.T.Helper()
	e.Until(fmt.Sprint("read ", like), func() bool { return e.count(like) > 0 })
}

// awaitFlow waits until each of the entities has read a message that each has yet to send.
func awaitFlow(channel string, entities ...*entity) {
	for _, from := range entities {
		from.T.Helper()
		sent := len(from.transcript().Sent)
		for _, to := range entities {
			to.Until("hear "+from.Name+" in "+channel, func() bool {
				fresh := from.transcript().Sent[sent:]
				for _, ev := range slices.Backward(to.transcript().Read) {
					if ev.Type == "message" && ev.Channel == channel && ev.Sender == from.Name {
						return slices.ContainsFunc(fresh, func(m agree.Emitted) bool { return m.Data == ev.Data })
					}
				}
				return false
			})
		}
	}
}

// pause is the longest that it has waited for a sender's next message, since some time.
func (e *entity) pause(sender string, since time.Time) (longest time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for i, ev := range e.log.Read {
		if at := e.readAt[i]; ev.Sender == sender && at.After(since) {
			longest, since = max(longest, at.Sub(since)), at
		}
	}
	return longest.Round(time.Millisecond)
}

// settle ends the traffic, and judges all that was read.
func (w *cities) settle() {
	w.t.Helper()
	for _, e := range w.entities {
		e.quiet()
	}
	for _, from := range w.entities {
		for _, channel := range from.channels {
			last := from.send(channel)
			for _, to := range w.entities {
				if slices.Contains(to.channels, channel) {
					to.awaitEvent(last)
				}
			}
		}
	}
	var logs []agree.Entity
	for _, e := range w.entities {
		logs = append(logs, e.transcript())
	}
	require.NoError(w.t, agree.CheckChannels(logs))
}
