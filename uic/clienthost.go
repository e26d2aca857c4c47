package uic

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/net/udp"
	"github.com/urgc/urgc/internal/wire"
)

// followHost passes on the host's changes in the background, until the driver stops.
// The logger is the user's code and may block, so Close does not wait for it.
func (m *clientMachine) followHost(d *driver, log *slog.Logger) {
	h, news := hostOf(d.transport), make(notes, maxNotes)
	if h.udp == nil {
		return
	}
	d.workers.Go(func() {
		defer close(news)
		h.follow(d, func(c udp.Change) {
			if m.seeds = h.udp.Seeds(); c.What != "" {
				m.entity.Moved(d.now())
				news.add(note{kind: noteNetwork, change: &c})
			}
		})
	})
	first := h.problems(false)
	log = cmp.Or(log, slog.New(slog.DiscardHandler))
	go func() {
		for _, p := range first {
			log.Warn(p.message, "detail", p.detail)
		}
		for n := range news {
			logChange(log, *n.change)
		}
	}()
}

// advice returns a function that says why no member answers, as far as this end can tell.
func (m *clientMachine) advice(h host) func(wire.Time, error) error {
	return func(now wire.Time, problem error) error {
		if !errors.Is(problem, engine.ErrNoAnswer) {
			return problem
		}
		var hints []string
		for _, p := range slices.Concat(m.refusals.problems(), h.problems(true), strangerProblems(now, m.link)) {
			hints = append(hints, p.String())
		}
		if h.udp != nil && h.ready() {
			hint := fmt.Sprintf("this client asks from %s, and a firewall must let in UDP that comes from the members' --listen ports", h.listening())
			if len(m.seeds) == 0 {
				hint += "; one that tracks connections does so only for a --seed"
			}
			hints = append(hints, hint)
		}
		if len(hints) == 0 {
			return problem
		}
		return fmt.Errorf("%w; %s", problem, strings.Join(hints, "; "))
	}
}
