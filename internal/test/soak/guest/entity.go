//go:build linux

package guest

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/urgc/urgc/internal/test/soak/judge"
	"github.com/urgc/urgc/tree"
)

// Every entity is in the channel everywhere. Those under the top are in below too, which thus has another root.
const everywhere, below = "everywhere", "below"

// useTree keeps one entity at work, and makes another when that has ended.
func (g *guest) useTree(ctx context.Context, open func(ctx context.Context, name string) (*tree.Entity, error), channels ...string) {
	g.repeat(ctx, "an entity", func(ctx context.Context, _ caller) error {
		name := g.newCaller().Name
		entity, err := open(ctx, name)
		if err != nil {
			return err
		}
		defer entity.Close()
		ctx, end := context.WithCancelCause(ctx)
		defer end(nil)
		g.loops.Go(func() { end(g.emit(ctx, entity, name, channels)) })
		end(g.follow(ctx, entity, name))
		return context.Cause(ctx)
	})
}

func (g *guest) emit(ctx context.Context, entity *tree.Entity, name string, channels []string) error {
	for _, channel := range channels {
		if err := entity.Enter(ctx, channel); err != nil {
			return err
		}
	}
	for n := uint64(1); pause(ctx, slot-Now()%slot); n++ {
		for _, channel := range channels {
			g.report(judge.Report{Channel: &judge.Channel{Entity: name, What: judge.Emitted, Message: judge.Message{Channel: channel, Sender: name, Number: n}}})
			if err := entity.Emit(ctx, channel, fmt.Appendf(nil, "%d %d %s", n, Now(), Line(name, n))); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

func (g *guest) follow(ctx context.Context, entity *tree.Entity, name string) error {
	var here string
	for ev, err := range entity.Events(ctx) {
		if err != nil {
			return err
		}
		h := judge.Channel{Entity: name, Message: judge.Message{Channel: ev.Channel, Sender: ev.Sender}}
		r := judge.Report{Channel: &h}
		switch ev.Kind {
		case tree.KindMessage:
			var sent int64
			if _, err := fmt.Sscan(string(ev.Data), &h.Number, &sent); err != nil || !strings.HasSuffix(string(ev.Data), Line(ev.Sender, h.Number)) {
				return fmt.Errorf("%s never emitted %.60q", ev.Sender, ev.Data)
			}
			if h.What = judge.Read; ev.Site != here && ev.Channel == everywhere {
				r.Did, r.Span = judge.Crossed, since(time.Duration(sent))
			}
		case tree.KindEnter:
			if h.What = judge.Entered; ev.Sender == name {
				here = ev.Site
			}
			for _, peer := range ev.Members {
				h.Present = append(h.Present, peer.Name)
			}
		case tree.KindLeave:
			h.What = judge.Left
		case tree.KindGap:
			h.What, r.Did, r.Span = judge.Gap, judge.Gaps, since(Now())
			g.log.Info("an entity has a gap", "entity", name, "channel", ev.Channel)
		default:
			continue
		}
		g.report(r)
	}
	return nil
}
