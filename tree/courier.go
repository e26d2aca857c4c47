package tree

import (
	"context"
	"sync"
	"time"

	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/uic"
)

const (
	// An entity shows that it is alive this often, and asks more often until it is open.
	entityBeat = time.Second
	openBeat   = 100 * time.Millisecond
)

// courier moves an entity's requests and news over one route after another.
type courier struct {
	*mailbox
	id   site.EntityID
	name string
}

func (c *courier) run(ctx context.Context, connect connector) {
	for {
		c.mu.Lock()
		c.out.rewind()
		first := c.heading()
		c.mu.Unlock()
		r, err := connect(ctx, &first)
		if err == nil {
			c.use(ctx, r)
		}
		c.mu.Lock()
		if err != nil {
			c.fail(err)
		}
		over := c.err != nil
		c.mu.Unlock()
		if over || !wake.After(ctx.Done(), time.Millisecond) {
			return
		}
	}
}

func (c *courier) use(ctx context.Context, r route) {
	ctx, cancel := context.WithCancel(ctx)
	var receiving sync.WaitGroup
	receiving.Go(func() {
		defer cancel()
		// However a route ends, the next is tried.
		_ = r.receive(ctx, func(news *site.News) (spent []site.Entry) {
			c.mu.Lock()
			defer c.mu.Unlock()
			if c.hear(news); c.err != nil {
				cancel()
			}
			spent, c.spent = c.spent, nil
			return spent
		})
	})
	c.send(ctx, r)
	cancel()
	receiving.Wait()
	r.close()
}

// heading is the next input, without any requests. It needs the lock.
func (c *courier) heading() site.Input {
	if c.port == 0 {
		return site.Input{Op: site.OpOpen, Entity: c.id, Name: c.name}
	}
	return site.Input{Op: site.OpBatch, Site: c.site, Port: c.port, Batch: site.Batch{Header: site.Header{Ack: c.in.read}}}
}

func (c *courier) send(ctx context.Context, r route) {
	var buffer []byte
	var entries []site.Entry
	var beatAt time.Time
	_ = c.due.Loop(ctx.Done(), func(beat bool) (time.Time, error) { // however a route ends, the next is tried
		c.mu.Lock()
		if beat {
			for _, channel := range c.again {
				c.reenter(channel)
			}
			if c.again = nil; c.port == 0 {
				beatAt = time.Now().Add(openBeat)
			} else {
				beatAt = time.Now().Add(entityBeat)
			}
		}
		in := c.heading()
		in.Entries = entries
		c.out.fill(&in.Batch, beat)
		due := beat || len(in.Entries) != 0 || c.in.untold >= ackBytes
		if entries = in.Entries; due {
			buffer, c.in.untold = in.Append(buffer[:0]), 0
		}
		c.mu.Unlock()
		if !due {
			return beatAt, nil
		}
		defer c.due.Raise() // there may be more
		return beatAt, r.send(ctx, buffer)
	})
}

// hear needs the lock.
func (c *courier) hear(news *site.News) {
	defer c.changed.Raise()
	if c.standing = news.Standing; news.Standing == site.Gone {
		if c.halt.Load() {
			c.fail(uic.ErrClosed)
		}
		c.fail(errExpired)
	}
	if news.Standing != site.Open {
		return
	}
	c.site, c.port = news.Site, news.Port
	c.out.hear(news.Header)
	for i, e := range news.Entries {
		if seq := news.First + site.Seq(i); seq > c.in.got {
			c.in.add(seq, e)
			c.settle(e)
		}
	}
	if c.in.setCut(news.Cut); len(c.in.queue) != 0 {
		c.arrived.Raise()
	}
	if c.out.sent < c.out.last() || c.in.untold >= ackBytes {
		c.due.Raise()
	}
}

// settle ends the requests that an entry answers. The answers to all but the last went
// with a queue that the site has dropped.
func (c *courier) settle(e site.Entry) {
	for c.out.answered < min(e.Ref, c.out.last()) {
		outcome := e.Kind
		if c.out.answered+1 < e.Ref || e.Channel == "" {
			outcome = site.Lost
		}
		switch r := c.out.pop(outcome); {
		case r.Kind == site.Message:
			c.lost = c.lost || outcome == site.Lost
		case outcome != site.Refused || c.wanted[r.Channel] != r:
		case r.unasked:
			c.again = append(c.again, r.Channel)
		default:
			delete(c.wanted, r.Channel)
		}
	}
}
