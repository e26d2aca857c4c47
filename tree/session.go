package tree

import (
	"cmp"
	"context"
	"sync"

	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/sitehost"
	"github.com/urgc/urgc/internal/wake"
)

// session lasts for one incarnation of the member, in one founding of the site.
type session struct {
	sitehost.Log
	id      site.ID
	running context.Context
}

// keepTime proposes the next tick whenever nobody else has. So the site's clock never runs
// fast, and stands still while the group does.
func (now *session) keepTime(problems *problems) {
	var seen site.Ticks
	var name string
	for wake.After(now.running.Done(), site.TickLength) {
		v, err := now.look()
		if err == nil && v.Now == seen {
			v.Now++
			err = now.Order(now.running, &site.Input{Op: site.OpTick, Site: now.id, Now: v.Now})
		}
		if seen = v.Now; err != nil || v.ID != now.id {
			return
		}
		if problems.report(v.problems()); v.Name != name && v.Name != "" {
			problems.log.Info("the site has its place in the tree", "site", v.Name)
		}
		name = v.Name
	}
}

func (now *session) look() (v view, err error) {
	err = now.When(now.running, always, func(s *site.Site) { v = viewOf(s) })
	return v, err
}

// catchUp waits until this member has applied all that was ordered before.
func (now *session) catchUp(ctx context.Context) error {
	return now.Order(ctx, &site.Input{Op: site.OpTick, Site: now.id}) // the tick before the first does nothing
}

func always(*site.Site) bool { return true }

// sessions hands the latest session to those who wait for one.
type sessions struct {
	mu      sync.Mutex
	latest  *session
	err     error // no more will come
	changed wake.Broadcast
}

func (s *sessions) begin(now *session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latest = now
	s.changed.Raise()
}

func (s *sessions) end(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.err = cause
	s.changed.Raise()
}

// await returns one that has not ended.
func (s *sessions) await(ctx context.Context) (*session, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.latest == nil || s.latest.running.Err() != nil {
		if err := cmp.Or(s.err, context.Cause(ctx)); err != nil {
			return nil, err
		}
		s.changed.Wait(ctx, &s.mu)
	}
	return s.latest, nil
}
