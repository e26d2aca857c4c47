package tree

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"sync"

	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/wake"
)

// maxHandshakes bounds the connections that have yet to show the key. A new one takes the
// place of the oldest, so that idle ones cannot keep a child out.
const maxHandshakes = 256

// acceptor is the parent's end of links.
type acceptor struct {
	site *Site

	mu      sync.Mutex
	unknown []net.Conn
}

func (a *acceptor) run() {
	s := a.site
	for {
		raw, err := s.listener.Accept()
		if err != nil {
			if !wake.After(s.running.Done(), watchEvery) {
				return
			}
			s.problems.note("accept", "cannot accept child sites: "+err.Error())
			continue
		}
		a.mu.Lock()
		if a.unknown = append(a.unknown, raw); len(a.unknown) > maxHandshakes {
			_ = a.unknown[0].Close() // its goroutine ends
			a.unknown = slices.Delete(a.unknown, 0, 1)
		}
		a.mu.Unlock()
		s.workers.Go(func() { a.serve(raw) })
	}
}

func (a *acceptor) serve(raw net.Conn) {
	s, c := a.site, newConnection(raw, tls.Server(raw, a.site.tls))
	defer c.close()
	opening, cancel := context.WithTimeout(s.running, ioPatience)
	defer cancel()
	keep := context.AfterFunc(opening, c.close)
	from, _, _ := net.SplitHostPort(raw.RemoteAddr().String())

	err := c.secure.Handshake()
	a.mu.Lock()
	a.unknown = slices.DeleteFunc(a.unknown, func(other net.Conn) bool { return other == raw })
	a.mu.Unlock()
	if isWrongKey(err) {
		s.problems.note("child's key", fmt.Sprintf("refused a site at %s: %v", from, errWrongKey))
	}
	var hello site.Hello
	if err != nil || c.readOpening(hello.Decode) != nil {
		return
	}
	now, err := s.sessions.await(opening)
	if err != nil {
		return
	}
	welcome, port, err := a.admit(opening, now, &hello)
	if err != nil {
		return
	}
	if why := refusal(&welcome); why != "" && welcome.Verdict != site.Unplaced && welcome.Verdict != site.Refounded {
		s.problems.note("child", fmt.Sprintf("refused a site at %s: %s", from, why))
	}
	// Several of the child's members may have dialled, and only the one that wins speaks.
	if c.write(welcome.Append) != nil || port == 0 || c.await(1) != nil || !keep() {
		return
	}
	if l, err := now.claim(c, port, 0, s.settings.Name); err == nil {
		l.run()
	}
}

func (a *acceptor) admit(ctx context.Context, now *session, hello *site.Hello) (w site.Welcome, port site.PortID, err error) {
	judge := func(s *site.Site) { w, port = s.Admit(hello) }
	// A member that lags would take a new child for one that was removed.
	if err = now.catchUp(ctx); err == nil {
		err = now.When(ctx, always, judge)
	}
	if err == nil && w.Verdict == site.Installed && port == 0 {
		if err = now.Order(ctx, hello.Install(now.id)); err == nil {
			err = now.When(ctx, always, judge)
		}
	}
	if w.Verdict == site.Unplaced {
		w.Waiting = append([]site.ID{now.id}, *a.site.waitsFor.Load()...)
	}
	return w, port, err
}

// refusal gives the cause and the cure, in words that hold at both ends.
func refusal(w *site.Welcome) string {
	switch w.Verdict {
	case site.Known, site.Installed:
		return ""
	case site.Unplaced:
		return "the parent is not installed itself yet: see its own status"
	case site.Cycle:
		return "the parents form a cycle: one site must have none, and be the top"
	case site.TooDeep:
		return fmt.Sprintf("a site may have %d above it: choose a parent nearer the top", site.MaxDepth)
	case site.TooMany:
		return fmt.Sprintf("the parent has %d children: remove one, or choose another parent", site.MaxChildren)
	case site.Removed:
		return "the child was removed from the tree: reinstall it to bring it back"
	case site.Stranger:
		return "the child was installed under another parent: correct its parent's address, or reinstall it to move it"
	case site.Refounded:
		return "the parent seems to have been founded anew: the child moves to it if the old one stays silent"
	}
	return "the parent gave an answer of a later release: upgrade the child"
}
