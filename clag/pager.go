package clag

import (
	"errors"

	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// pager reads the log on disk for subscribers to every message.
type pager struct {
	log  *wal.Log
	size int
}

// read is sessions.Config.Read. The events up to upTo are delivered, and so saved.
func (p pager) read(after, upTo wire.Order, done func(*sessions.Page)) (gone wire.Order) {
	x, gone := p.log.Archive.Excerpt(after)
	if x == nil {
		return gone
	}
	page, last := sessions.NewPage(after, p.size), min(upTo, x.Last)
	damaged := false
	p.log.Archive.Browse(func() {
		stopped, err := ReadExcerpt(x, after, func(e *Event) bool { return page.Add(e.Order, noteOf(e)) && e.Order < last })
		// What cannot be read is a gap, for which the client tries the other members.
		if damaged = errors.Is(err, wal.ErrDamaged); !stopped {
			page.Abandon(last)
		}
	}, func() {
		if done(page); damaged {
			p.log.Scrubber.Recheck(x)
		}
	})
	return 0
}

func noteOf(e *Event) *wire.Note {
	if e.Kind != EventMessage {
		return nil
	}
	return &wire.Note{Kind: wire.NoteMessage, Order: e.Order, Session: e.Session, Sender: e.Sender.Name, Subject: e.Subject, Data: e.Data}
}
