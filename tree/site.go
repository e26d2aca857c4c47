package tree

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/sitehost"
	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/uic"
)

// ErrNoChild refuses to remove a name that is not a child of this site.
var ErrNoChild = errors.New("this site has no such child")

// Site is one member's part in a site: it keeps the site's time, and stands ready to hold
// its links. The site's state is in the group's log, and outlasts any member.
type Site struct {
	cfg      Config
	member   sitehost.Member
	settings sitehost.Settings
	tls      *tls.Config
	listener net.Listener // nil if it accepts no children
	problems *problems

	running context.Context // ends with the cause
	stop    context.CancelCauseFunc
	workers sync.WaitGroup
	release func() // lets the member be installed again

	sessions sessions
	// waitsFor passes from the dialler to the acceptor the sites above that are not installed either.
	waitsFor atomic.Pointer[[]site.ID]
}

// Install makes the member's group a site, and returns at once. The site finds its parent
// in the background, and requests wait until it has. Call it once at every member, since
// only those that do can hold a link. The member's own Indications must still be read.
func Install(member *uic.Member, cfg Config) (*Site, error) {
	if member == nil {
		return nil, badConfig("there is no member to install")
	}
	if err := member.Err(); err != nil {
		return nil, fmt.Errorf("cannot install a member that has stopped: %w", err)
	}
	s := &Site{member: sitehost.OfMember(member)}
	s.waitsFor.Store(new([]site.ID))
	s.settings = s.member.Settings()
	s.problems = newProblems(s.settings.Logger.With("member", s.settings.Name))
	var err error
	if s.cfg, err = cfg.settle(s.settings); err != nil {
		return nil, err
	}
	if s.tls, err = secure(cfg.Key); err != nil {
		return nil, err
	}
	if !s.member.Claim() {
		return nil, badConfig("this member is installed already: use that Site, or close it first")
	}
	s.release = sync.OnceFunc(s.member.Release)
	if cfg.Listen != "" {
		if s.listener, err = s.cfg.listen(cfg.Listen); err != nil {
			s.release()
			return nil, badConfig("cannot accept child sites: %w", err)
		}
	}
	s.running, s.stop = context.WithCancelCause(context.Background())
	s.workers.Go(s.run)
	s.workers.Go(func() {
		select {
		case <-member.Done():
			s.stop(member.Err())
		case <-s.running.Done():
		}
		if s.sessions.end(context.Cause(s.running)); s.listener != nil {
			_ = s.listener.Close() // it holds nothing to lose
		}
	})
	if s.listener != nil {
		s.workers.Go((&acceptor{site: s}).run)
	}
	return s, nil
}

// Close ends this member's part, and its entities with it. Another member takes over its
// links. It leaves the member running, and may be called again.
func (s *Site) Close() error {
	s.stop(uic.ErrClosed)
	s.workers.Wait()
	s.release()
	return nil
}

func (s *Site) run() {
	for {
		log, err := s.member.Attach(s.running)
		if err == nil {
			s.serve(log)
		} else if errors.Is(err, uic.ErrTooOld) {
			s.problems.note("release", "this group cannot be a site yet: "+err.Error())
		}
		if s.problems.report(nil); !wake.After(s.running.Done(), watchEvery) {
			return
		}
	}
}

// serve runs one session. A group with a new identity may have lost some of its log, so
// it founds the site anew.
func (s *Site) serve(log sitehost.Log) {
	ctx, cancel := context.WithCancel(s.running)
	var dialling sync.WaitGroup
	defer dialling.Wait()
	defer cancel()
	now := &session{Log: log, id: log.Group(), running: ctx}
	found := &site.Input{Op: site.OpFound, Site: now.id, Lineage: lineageOf(s.settings), Top: len(s.cfg.Parents) == 0}
	if log.Order(ctx, found) != nil {
		return
	}
	s.sessions.begin(now)
	if len(s.cfg.Parents) != 0 {
		dialling.Go((&dialler{site: s, session: now}).run)
	}
	now.keepTime(s.problems)
}

// command orders the input that decide makes of the site as it is now.
func (s *Site) command(ctx context.Context, decide func(view) (*site.Input, error)) error {
	now, err := s.sessions.await(ctx)
	// The barrier's own error would speak of an unknown outcome.
	if err == nil && now.catchUp(ctx) != nil {
		err = cmp.Or(context.Cause(ctx), context.Cause(s.running), sitehost.ErrBroken)
	}
	var v view
	var in *site.Input
	if err == nil {
		v, err = now.look()
	}
	if err == nil {
		in, err = decide(v)
	}
	if err != nil {
		return notSent(err)
	}
	in.Site = now.id
	return now.Order(ctx, in)
}

// RemoveChild takes a child of this site, such as ".2", out of the tree for good. The
// entities below it leave their channels. If it is running, it goes on as the top of a tree
// of its own, until its Reinstall. It fails as a request does, or with ErrNoChild.
func (s *Site) RemoveChild(ctx context.Context, name string) error {
	return s.command(ctx, func(v view) (*site.Input, error) {
		i := slices.IndexFunc(v.children, func(child site.Link) bool { return child.Name == name })
		if i < 0 || name == "" {
			return nil, fmt.Errorf("%w: %.80q is not directly below %q, so ask its parent", ErrNoChild, name, v.Name)
		}
		return &site.Input{Op: site.OpRemove, Port: v.children[i].Port}, nil
	})
}

// Reinstall makes the site forget its parent. It is then installed under Config.Parents
// with a new name, or with none becomes the top. Every entity at it or below it gets a gap
// in each of its channels. Use it to move a site, or to bring back one that was removed.
func (s *Site) Reinstall(ctx context.Context) error {
	return s.command(ctx, func(v view) (*site.Input, error) {
		return &site.Input{Op: site.OpDetach, Term: v.Term, Top: len(s.cfg.Parents) == 0}, nil
	})
}

func notSent(cause error) error { return fmt.Errorf("%w: %w", uic.ErrNotSent, cause) }

func outcomeUnknown(cause error) error { return fmt.Errorf("%w: %w", uic.ErrOutcomeUnknown, cause) }
