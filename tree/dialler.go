package tree

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/wake"
)

const (
	// takeOverAfter is the silence in the log after which any member dials the parent.
	// The old connection goes on until the new one has won, so a wrong guess costs little.
	takeOverAfter = 500 * time.Millisecond
	// firstAnswer is added to that for a new holder, whose path may be long.
	firstAnswer = time.Second
	watchEvery  = 25 * time.Millisecond
	// stagger is the start that each of the parent's addresses has over the next.
	stagger   = 50 * time.Millisecond
	maxRedial = 500 * time.Millisecond
)

// dialler is the child's end of its link. Every member has one, and they watch the log.
type dialler struct {
	site    *Site
	session *session
	links   sync.WaitGroup

	hello    site.Hello
	removed  bool
	link     site.Link
	deadline time.Time // for the next sign of the parent
}

// answer is how one of the parent's addresses has answered.
type answer struct {
	address string
	conn    *connection
	welcome site.Welcome
	err     error
}

func (d *dialler) run() {
	defer d.links.Wait()
	now, pause := d.session, watchEvery
	var redialAt time.Time
	for d.deadline = time.Now().Add(takeOverAfter); ; {
		// It watches between tries too, or it would time a new holder's silence from too late.
		switch {
		case !d.needed():
			pause, redialAt = watchEvery, time.Time{}
		case time.Now().Before(redialAt):
		// The silence may be this member's own, so it looks again once it has caught up.
		case now.catchUp(now.running) == nil && d.needed() && !d.connect():
			pause = min(2*pause, maxRedial)
			redialAt = time.Now().Add(pause)
		}
		if !wake.After(now.running.Done(), watchEvery) {
			return
		}
	}
}

// needed reports whether the link is free, or its holder seems dead.
func (d *dialler) needed() bool {
	before := d.link
	err := d.session.When(d.session.running, always, func(s *site.Site) {
		sum := s.Summary()
		d.hello, d.removed, d.link = s.Hello(), sum.Removed, s.Link(sum.Parent)
	})
	switch {
	case d.link.Batches != before.Batches && (d.link.Holder == before.Holder || before.Holder == 0):
		d.deadline = time.Now().Add(takeOverAfter)
		d.site.problems.clear(d.site.cfg.Parents...)
	case d.link.Holder != before.Holder:
		d.deadline = time.Now().Add(takeOverAfter + firstAnswer)
	}
	return err == nil && !d.removed && (d.link.Holder == 0 || time.Now().After(d.deadline))
}

// connect reports whether the parent has answered.
func (d *dialler) connect() bool {
	s, hello := d.site, d.hello
	won := d.race(hello)
	if won == nil {
		return false
	}
	l, err := d.take(&hello, won)
	if l == nil || err != nil {
		won.conn.close()
		return true
	}
	if hello.Parent != 0 && won.welcome.Verdict == site.Installed {
		s.problems.noteFor(time.Minute, "refounded", "the parent was founded anew, so this site was installed again, and its entities got gaps")
	}
	d.links.Go(l.run)
	return true
}

// take acts on a welcome, and returns the link if it is still to be had.
func (d *dialler) take(hello *site.Hello, won *answer) (l *link, err error) {
	now, term := d.session, hello.Term
	switch won.welcome.Verdict {
	case site.Removed:
		return nil, now.Order(now.running, &site.Input{Op: site.OpDetach, Site: now.id, Term: term, Top: true, Removed: true})
	case site.Installed:
		err, term = now.Order(now.running, hello.Adopt(&won.welcome)), term+1
	default:
	}
	if err != nil || !d.needed() || d.hello.Parent != won.welcome.Site || d.hello.Term != term {
		return nil, err
	}
	return now.claim(won.conn, d.link.Port, d.link.Holder, d.site.settings.Name)
}

// race tries the parent's addresses side by side, and returns the first answer to act on.
func (d *dialler) race(hello site.Hello) (won *answer) {
	ctx, cancel := context.WithTimeout(d.session.running, ioPatience)
	defer cancel()
	addresses := slices.Clone(d.site.cfg.Parents)
	rand.Shuffle(len(addresses), func(i, j int) { addresses[i], addresses[j] = addresses[j], addresses[i] })
	answers := make(chan *answer)
	for open := 0; open != 0 || won == nil && len(addresses) != 0; {
		var next <-chan time.Time
		if won == nil && len(addresses) != 0 {
			a := &answer{address: addresses[0]}
			addresses, open, next = addresses[1:], open+1, time.After(stagger)
			go func() {
				a.err = d.greet(ctx, a, hello)
				answers <- a
			}()
		}
		select {
		case <-next:
		case a := <-answers:
			if open--; won == nil && d.judge(a) {
				won = a
				cancel()
			} else if a.conn != nil {
				a.conn.close()
			}
		}
	}
	return won
}

func (d *dialler) greet(ctx context.Context, a *answer, hello site.Hello) error {
	raw, err := d.site.cfg.dial(ctx, a.address)
	if err != nil {
		return err
	}
	a.conn = newConnection(raw, tls.Client(raw, d.site.tls))
	keep := context.AfterFunc(ctx, a.conn.close)
	if err = a.conn.write(hello.Append); err == nil {
		err = a.conn.readOpening(a.welcome.Decode)
	}
	if !keep() {
		return ctx.Err()
	}
	return err
}

// judge reports whether to act on an answer, and otherwise notes why not.
func (d *dialler) judge(a *answer) bool {
	s, w := d.site, &a.welcome
	if a.err == nil {
		// Sites in a cycle all wait for one another, and so each comes to hear of itself.
		self := slices.Index(w.Waiting, d.session.id)
		if self >= 0 {
			w.Verdict, w.Waiting = site.Cycle, w.Waiting[:self]
		}
		s.waitsFor.Store(new(w.Waiting))
	}
	why := refusal(w)
	// An operation's error has the local port, which would make each failure a new one.
	switch op, ok := errors.AsType[*net.OpError](a.err); {
	case a.err == nil && (why == "" || w.Verdict == site.Removed):
		return true
	case a.err == nil:
	case d.session.running.Err() != nil:
		return false
	case isWrongKey(a.err):
		why = errWrongKey.Error()
	case errors.Is(a.err, context.DeadlineExceeded), ok && op.Timeout():
		why = "it does not answer: check the address and the firewall, and that its group has a majority"
	case ok:
		why = op.Err.Error()
	default:
		why = a.err.Error()
	}
	s.problems.note(a.address, fmt.Sprintf("cannot link to the parent at %s: %s", a.address, why))
	return false
}
