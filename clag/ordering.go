package clag

import (
	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/urgc"
)

// ordering starts the urgc-entity, and is its host.
type ordering struct {
	cfg       *Config
	agent     *sessions.Agent
	standing  *standing
	chunks    *chunkLog
	storage   storage
	delivery  *delivery
	pacer     *pacer
	recovery  *recovery
	admission *admission
	voters    *voters
	installed func(now wire.Time, wasMember bool)
}

// follow starts to follow the log from a point.
func (o *ordering) follow(now wire.Time, at *wire.Point) {
	o.chunks.store = store{}
	o.recovery.reset()
	o.agent.Reset()
	cfg := urgc.Config{Self: o.cfg.Self.ID, ExcludeAfter: o.cfg.ExcludeAfter, ReceiveBuffer: o.cfg.ReceiveBuffer, Rotate: o.cfg.H > 0}
	o.standing.gc = urgc.New(now, cfg, o, at)
	o.restart(at)
}

// jump goes on from a later point, with the same vote and without what lies between.
func (o *ordering) jump(now wire.Time, at *wire.Point) {
	o.standing.gc.Jump(now, at)
	o.restart(at)
	o.storage.beginLog()
}

func (o *ordering) restart(at *wire.Point) {
	o.chunks.restart(at)
	o.delivery.restart(at.Final)
}

var _ urgc.Host = (*ordering)(nil)

func (o *ordering) Send(to wire.MemberID, frame []byte) { o.storage.send(to, frame, nil) }

func (o *ordering) Held() []wire.Seq { return o.chunks.held }

func (o *ordering) Need(cuts []wire.Cut) { o.chunks.need(cuts) }

func (o *ordering) Propose(now wire.Time, p *urgc.Proposal) {
	o.pacer.propose(now, p)
	p.Floor = o.voters.floor(o.voters.mute())
}

func (o *ordering) Joiner(now wire.Time) wire.Member { return o.admission.joiner(now) }

func (o *ordering) History() (wire.Index, bool) { return o.pacer.history() }

func (o *ordering) Room() bool { return o.pacer.room() }

func (o *ordering) Final(now wire.Time, entry *wire.Entry) {
	o.storage.addFinal(entry)
	o.chunks.finalize(now, entry)
	o.delivery.trim()
}

func (o *ordering) Install(now wire.Time, v *groupview.View) {
	wasMember := o.chunks.own != nil
	o.chunks.install(v)
	o.chunks.own = o.chunks.current(o.cfg.Self.ID)
	if o.installed(now, wasMember); o.standing.gc != nil {
		o.admission.welcome(v)
	}
}
