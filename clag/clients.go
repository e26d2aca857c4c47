package clag

import (
	"errors"
	"slices"

	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wire"
)

// maxLacking bounds the old members that a roster names.
const maxLacking = 8

// clients is the member's door for processes outside the group. Sources in decisions
// are members only. A client hands its operations to one of them, whose agent relays
// them as records of that member's own stream. Every member's agent then applies
// them at the cursor.
type clients struct {
	cfg        *Config
	agent      *sessions.Agent
	port       *port
	standing   *standing
	storage    storage
	delivery   *delivery
	negotiator *negotiator
}

func newAgent(cfg *Config, host Host, st *standing, store storage) *sessions.Agent {
	agent := sessions.Config{
		MaxFrame: cfg.Paths.MaxFrame, FrameTo: cfg.Paths.FrameTo,
		ReceiveBuffer: cfg.ReceiveBuffer, JournalBytes: cfg.HistoryBytes, Replies: cfg.Replies, Reads: cfg.Reads, Past: store.pages(),
		Send: func(to wire.MemberID, head, body []byte) { host.Send(to, st.group, head, body) },
	}
	if store.traits().resumes {
		// A pipe from before a restart must not be taken for a new one.
		agent.Epoch = wire.PipeID(cfg.NewGroup >> 32)
	}
	if cfg.Disk != nil {
		agent.Read = pager{log: cfg.Disk, size: cfg.HistoryBytes / sessions.MaxPages}.read
	}
	return sessions.New(agent)
}

// open reports whether the application has begun, so that clients may call.
func (c *clients) open() bool {
	return c.standing.gc != nil && !c.delivery.behind() && (c.standing.phase == leaving || c.delivery.admitted())
}

// serving sends clients away from a member whose disk hangs. That still sees the group
// turn and answers their probes, but delivers nothing.
func (c *clients) serving() bool {
	return c.delivery.current() && c.standing.gc.HasMajority() && !c.storage.hung()
}

// needs rests on the pledge, which comes before anything that a client could misread.
func (c *clients) needs() wire.Features { return c.standing.pledged & wire.ClientFeatures }

func (c *clients) onLocate(now wire.Time, from wire.MemberID, frame []byte) error {
	var locate wire.Locate
	if err := locate.Decode(frame); err != nil || !c.open() {
		return err
	}
	view := c.delivery.view()
	roster := wire.Roster{Nonce: locate.Nonce, View: view.Number, Serving: c.serving(), Needs: c.needs()}
	roster.Has, roster.On, roster.Age = c.cfg.Features, c.delivery.registry.Features, c.standing.age(now)
	if off := roster.Has &^ roster.On; off != 0 && c.standing.isMember() {
		lacking := c.negotiator.lacking(now, off)
		roster.Lacking = slices.DeleteFunc(lacking[:min(len(lacking), maxLacking)], func(name string) bool { return !wire.ValidName(name) })
	}
	if !locate.Has.Covers(roster.Needs) {
		roster.Serving = false
		c.negotiator.refuse(now, from, "a client", locate.Has)
	} else if roster.All = locate.All; roster.All {
		c.agent.KeepAll(now, c.delivery.order)
	}
	for _, m := range view.Members {
		contact := wire.Contact{Member: m}
		if c.cfg.AddressOf != nil {
			contact.Addr = c.cfg.AddressOf(m.ID)
		}
		roster.Members = append(roster.Members, contact)
	}
	c.port.post(from, roster.Append(c.port.frame), nil)
	return nil
}

func (c *clients) onSegment(now wire.Time, from wire.MemberID, frame []byte) error {
	if !c.open() {
		return nil
	}
	if err := c.agent.Receive(now, from, frame); !errors.Is(err, sessions.ErrOldClient) {
		return err
	}
	return nil
}

// beginStep tells the agent how the member stands, and reports whether it has work.
func (c *clients) beginStep(now wire.Time) bool {
	if c.agent.Idle() {
		return false
	}
	c.agent.SetStatus(now, sessions.Status{
		View: c.delivery.view().Number, Serving: c.serving(), Order: c.delivery.order, Needs: c.needs(), On: c.delivery.registry.Features,
	})
	return true
}

func (c *clients) endStep(now wire.Time) wire.Time {
	if !c.beginStep(now) {
		return wire.Never
	}
	return c.agent.Step(now)
}
