package tree

import (
	"bytes"
	"context"
	"time"

	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/sitehost"
)

// route is one way from an entity to its site's log.
type route interface {
	send(ctx context.Context, input []byte) error
	receive(ctx context.Context, hear hearer) error
	close()
}

// hearer takes news, and gives back the entries that have been read.
type hearer func(*site.News) (spent []site.Entry)

// connector waits for a route that is to begin with this input.
type connector func(ctx context.Context, first *site.Input) (route, error)

type memberRoute struct {
	session *session
	feed    *site.Feed
}

func (r *memberRoute) send(ctx context.Context, input []byte) error {
	if r.session.running.Err() != nil {
		return sitehost.ErrBroken
	}
	return r.session.Submit(ctx, nil, input)
}

func (r *memberRoute) receive(ctx context.Context, hear hearer) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(r.session.running, cancel)()
	var news site.News
	var spent []site.Entry
	due, take := r.feed.Due, func(s *site.Site) {
		s.Return(spent)
		news = r.feed.Next(s)
	}
	for {
		if err := r.session.When(ctx, due, take); err != nil {
			return err
		}
		spent = hear(&news)
	}
}

func (*memberRoute) close() {}

type clientRoute struct{ tunnel sitehost.Tunnel }

func (r clientRoute) send(ctx context.Context, input []byte) error {
	return r.tunnel.Send(ctx, bytes.Clone(input))
}

func (r clientRoute) receive(ctx context.Context, hear hearer) error {
	// Each beat is answered, so a member that stays silent is not applying the log.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	silence := time.AfterFunc(ioPatience, cancel)
	defer silence.Stop()
	for {
		records, err := r.tunnel.Receive(ctx)
		if err != nil {
			return err
		}
		silence.Reset(ioPatience)
		for _, record := range records {
			var news site.News
			if err := news.Decode(record); err != nil {
				return err
			}
			hear(&news)
		}
	}
}

func (r clientRoute) close() { r.tunnel.Close() }
