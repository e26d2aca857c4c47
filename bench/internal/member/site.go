//go:build linux

package member

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/bench/internal/worker"
	"github.com/urgc/urgc/tree"
	"github.com/urgc/urgc/uic"
)

const (
	treePort    = 7780
	channelName = "bench"
)

// site is a member of a site, with an entity inside it.
type site struct {
	*urgc
	name    string
	site    *tree.Site
	entity  atomic.Pointer[tree.Entity] // once it is in the channel
	bypass  atomic.Bool
	setting worker.Sites
}

// OpenSite starts a member of one of two sites. The first half of the addresses is the child.
func OpenSite(setup worker.Setup, sink *worker.Sink) (worker.Member, error) {
	size, cfg := len(setup.Addrs)/2, tree.Config{Key: setup.Sites.Key}
	own, inParent := setup, setup.Index >= size
	if own.Addrs, own.Index = setup.Addrs[:size], setup.Index%size; inParent {
		own.Key[0]++
		cfg.Listen = fmt.Sprint(":", treePort)
	} else {
		for _, addr := range setup.Addrs[size:] {
			cfg.Parents = append(cfg.Parents, netip.AddrPortFrom(addr, treePort).String())
		}
	}
	member, err := open(uic.Config{}, own, sink)
	if err != nil {
		return nil, err
	}
	s := &site{urgc: member.(*urgc), setting: setup.Sites} //nolint:forcetypeassert // it is no service
	s.name = s.member.Status().Name
	if s.site, err = tree.Install(s.member, cfg); err != nil {
		return nil, err
	}
	if !inParent || !setup.Sites.Local {
		go func() { sink.Fail(s.read(context.Background(), sink)) }()
	}
	return s, nil
}

func (s *site) read(ctx context.Context, sink *worker.Sink) error {
	entity, err := s.site.Entity(ctx, s.name)
	if err == nil {
		err = entity.Enter(ctx, channelName)
	}
	if err != nil {
		return err
	}
	s.entity.Store(entity)
	for ev, err := range entity.Events(ctx) {
		switch {
		case err != nil:
			return err
		case ev.Kind == tree.KindMessage:
			sink.Deliver(ev.Data)
		case ev.Kind == tree.KindGap:
			return fmt.Errorf("the entity at %s had a gap", s.name)
		}
	}
	return nil
}

func (s *site) Bypass(on bool) { s.bypass.Store(on) }

func (s *site) Send(ctx context.Context, data []byte) error {
	if s.bypass.Load() {
		return s.urgc.Send(ctx, data)
	}
	return s.entity.Load().Emit(ctx, channelName, data)
}

// State calls the holder of the link a leader. It is ready once the channel has its root.
func (s *site) State() worker.State {
	state, status := s.urgc.State(), s.site.Status()
	links := status.Children
	if status.Parent != nil {
		links = append(links, *status.Parent)
	}
	state.Leader = slices.ContainsFunc(links, func(l tree.LinkStatus) bool { return l.Up && l.Holder == s.name })
	state.Ready = state.Ready && s.entity.Load() != nil && len(status.Channels) == 1 && (status.Channels[0].Root != ".") == s.setting.Local
	return state
}
