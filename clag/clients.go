package clag

import (
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wire"
)

// Sources in decisions are members only. A client hands its operations to one of
// them, whose agent relays them as records of that member's own stream. Every
// member's agent then applies them at the cursor.

// Agent is the entity's side of clients. Call Step after giving it a reply.
func (e *Entity) Agent() *sessions.Agent { return e.agent }

func (e *Entity) newAgent() *sessions.Agent {
	cfg := sessions.Config{
		MaxFrame: e.cfg.MaxFrame, ReceiveBuffer: e.cfg.ReceiveBuffer, JournalBytes: e.cfg.HistoryBytes, Replies: e.cfg.Replies,
		Send: func(to wire.MemberID, head, body []byte) { e.host.Send(to, e.group, head, body) },
	}
	if e.cfg.Disk != nil {
		// A pipe from before a restart must not be taken for a new one.
		cfg.Epoch, cfg.Past = wire.PipeID(e.cfg.NewGroup>>32), e.past
	}
	return sessions.New(cfg)
}

// receives reports whether the application has begun, so that clients may call.
func (e *Entity) receives() bool {
	return e.gc != nil && !e.behind() && (e.exit.cause != nil || e.cursor.roster.view.Rank(e.cfg.Self.ID) != wire.NoRank)
}

func (e *Entity) serving() bool {
	return e.isMember() && e.exit.staying() && e.gc.HasMajority() && !e.behind()
}

func (e *Entity) onLocate(from wire.MemberID, frame []byte) error {
	var locate wire.Locate
	if err := locate.Decode(frame); err != nil || !e.receives() {
		return err
	}
	view := e.gc.View()
	roster := wire.Roster{Nonce: locate.Nonce, View: view.Number, Serving: e.serving()}
	for _, m := range view.Members {
		contact := wire.Contact{Member: m}
		if e.cfg.AddressOf != nil {
			contact.Addr = e.cfg.AddressOf(m.ID)
		}
		roster.Members = append(roster.Members, contact)
	}
	e.post(from, roster.Append(e.frame), nil)
	return nil
}

func (e *Entity) onSegment(now wire.Time, from wire.MemberID, frame []byte) error {
	if !e.receives() {
		return nil
	}
	return e.agent.Receive(now, from, frame)
}

// stand tells the agent how the member stands, and reports whether it has work.
func (e *Entity) stand(now wire.Time) bool {
	if e.agent.Idle() {
		return false
	}
	e.agent.SetStatus(now, sessions.Status{View: e.gc.View().Number, Serving: e.serving(), Order: e.cursor.order})
	return true
}

func (e *Entity) stepAgent(now wire.Time) wire.Time {
	if !e.stand(now) {
		return wire.Never
	}
	return e.agent.Step(now)
}

// outbox gives the next records. The member's own and its clients' take turns.
func (e *Entity) outbox() []byte {
	if e.agent.Idle() {
		return e.host.Outbox()
	}
	for range 2 {
		var records []byte
		if e.sender.relaying = !e.sender.relaying; e.sender.relaying {
			records = e.agent.Take()
		} else {
			records = e.host.Outbox()
		}
		if len(records) != 0 {
			return records
		}
	}
	return nil
}

// emitEnded tells the application of one session that is over.
func (e *Entity) emitEnded() {
	c := &e.cursor
	c.event, c.ended = Event{Kind: EventSessionEnded, Order: c.order, Session: c.ended[0]}, c.ended[1:]
	e.host.Deliver(&c.event)
}

// emitOther handles the records that are not plain messages.
func (e *Entity) emitOther(kind wire.RecordKind, body []byte, given bool) error {
	c := &e.cursor
	switch kind {
	case wire.RecordSubject:
		name, data, err := wire.SplitSubject(body)
		if err != nil {
			return err
		}
		subject := e.agent.Publish(c.order+1, 0, c.source.member.Name, name, data)
		e.emit(Event{Kind: EventMessage, Sender: c.source.member, Subject: subject, Data: data, Given: given})
		return nil
	case wire.RecordOnce:
		return e.emitOnce(body, given)
	case wire.RecordSession:
		out, err := e.agent.Apply(body, c.order, c.quiet)
		if out.Session != 0 {
			sender := wire.Member{Name: out.Sender}
			e.emit(Event{Kind: EventMessage, Sender: sender, Session: out.Session, Subject: out.Subject, Data: out.Data, Given: given})
		} else if len(out.Ended) != 0 && e.cfg.Replies && !c.quiet {
			c.ended = out.Ended
		}
		return err
	default:
		return wire.ErrMalformed
	}
}
