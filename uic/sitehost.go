package uic

import (
	"context"

	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/sitehost"
	"github.com/urgc/urgc/internal/wire"
)

//nolint:forcetypeassert // only package tree calls these
func init() {
	sitehost.OfMember = func(m any) sitehost.Member { return siteMember{m.(*Member)} }
	sitehost.OfClient = func(c any) sitehost.Client { return siteClient{c.(*Client).handle} }
}

type siteMember struct{ *Member }

func (m siteMember) Settings() sitehost.Settings {
	c := m.cfg
	keys, _ := keyRing(c.Key, c.AcceptKeys) // there are none if it is insecure
	return sitehost.Settings{Name: c.Name, Cluster: c.Cluster, Group: c.Group.String(), Peers: c.Peers, Keys: keys, Logger: c.Logger}
}

func (m siteMember) Claim() bool { return !m.isSite.Swap(true) }

func (m siteMember) Release() { m.isSite.Store(false) }

func (m siteMember) Inspect(f func(*site.Site)) {
	m.driver.do(func() { f(m.machine.current.entity.Agent().Tree().Site) })
}

func (m siteMember) Attach(ctx context.Context) (sitehost.Log, error) {
	if err := m.awaitFeature(ctx, wire.FeatureTree); err != nil {
		return nil, err
	}
	log := &siteLog{driver: m.driver, machine: m.machine}
	var err error
	m.driver.do(func() {
		err = awaitOrEnd(ctx, m.driver, func() bool {
			inc := m.machine.current
			return !inc.ended && inc.replica.Serving() && inc.entity.Registry().Features.Covers(wire.FeatureTree)
		})
		log.inc, log.tree = m.machine.current, m.machine.current.entity.Agent().Tree()
		log.site, log.group = log.tree.Site, log.inc.entity.Group()
	})
	return log, err
}

// awaitOrEnd is the driver's await, with an error that says why it ended early.
func awaitOrEnd(ctx context.Context, d *driver, holds func() bool) error {
	if ctx.Err() != nil || !d.await(ctx, holds) {
		return context.Cause(ctx)
	}
	return d.err
}

type siteLog struct {
	driver  *driver
	machine *memberMachine
	inc     *incarnation
	tree    *sessions.Tree
	site    *site.Site // a reset of the agent replaces it, and drops what was staged
	group   wire.GroupID
}

// await needs the driver's lock.
func (l *siteLog) await(ctx context.Context, holds func() bool) error {
	broken := func() bool {
		return l.inc.ended || l.machine.current != l.inc || l.tree.Site != l.site || l.inc.entity.Group() != l.group
	}
	err := awaitOrEnd(ctx, l.driver, func() bool { return broken() || holds() })
	if err == nil && broken() {
		return sitehost.ErrBroken
	}
	return err
}

func (l *siteLog) Group() site.ID { return site.ID(l.group) }

// stage needs the driver's lock.
func (l *siteLog) stage(ctx context.Context, head, body []byte) (number uint64, err error) {
	if err = l.await(ctx, l.tree.Room); err == nil {
		number = l.tree.Stage(head, body)
		l.driver.step()
	}
	return number, err
}

func (l *siteLog) Submit(ctx context.Context, head, body []byte) (err error) {
	l.driver.do(func() { _, err = l.stage(ctx, head, body) })
	return err
}

func (l *siteLog) Order(ctx context.Context, in *site.Input) (err error) {
	body := in.Append(nil)
	l.driver.do(func() {
		var number uint64
		if number, err = l.stage(ctx, nil, body); err != nil {
			err = notSent(err)
		} else if err = l.await(ctx, func() bool { return l.tree.Applied() >= number }); err != nil {
			err = outcomeUnknown(err)
		}
	})
	return err
}

func (l *siteLog) When(ctx context.Context, ready func(*site.Site) bool, do func(*site.Site)) (err error) {
	l.driver.do(func() {
		if err = l.await(ctx, func() bool { return ready(l.tree.Site) }); err == nil && do != nil {
			do(l.tree.Site)
		}
	})
	return err
}

type siteClient struct{ clientHandle }

func (c siteClient) Connect(ctx context.Context) (sitehost.Tunnel, error) {
	t := &siteTunnel{driver: c.driver, client: c.entity}
	var err error
	c.driver.do(func() {
		if err = (builtins{clientHandle: c.clientHandle}).awaitFeature(ctx, wire.FeatureTree, func() bool { return true }); err != nil {
			return
		}
		t.inner = c.entity.Tunnel()
		c.driver.step()
		err = c.await(ctx, func() bool { return t.inner.Dials() != 0 })
		t.dial, t.group = t.inner.Dials(), c.entity.Group()
	})
	return t, err
}

type siteTunnel struct {
	driver *driver
	inner  *engine.Tunnel
	dial   uint64
	client *engine.Entity
	group  wire.GroupID
}

func (t *siteTunnel) Group() site.ID { return site.ID(t.group) }

// moved needs the driver's lock.
func (t *siteTunnel) moved() bool { return t.inner.Dials() != t.dial || t.client.Group() != t.group }

// when runs do under the driver's lock once ready holds, unless the tunnel has moved.
func (t *siteTunnel) when(ctx context.Context, ready func() bool, do func()) (err error) {
	t.driver.do(func() {
		switch err = awaitOrEnd(ctx, t.driver, func() bool { return t.moved() || ready() }); {
		case err != nil:
		case t.moved():
			err = sitehost.ErrBroken
		default:
			do()
		}
	})
	return err
}

func (t *siteTunnel) Send(ctx context.Context, record []byte) error {
	return t.when(ctx, t.inner.Room, func() {
		t.inner.Write(record)
		t.driver.step()
	})
}

func (t *siteTunnel) Receive(ctx context.Context) (records [][]byte, err error) {
	err = t.when(ctx, t.inner.Waiting, func() {
		var wasFull bool
		if records, wasFull = t.inner.Take(); wasFull {
			t.driver.step()
		}
	})
	return records, err
}

func (t *siteTunnel) Close() {
	t.driver.doAndStep(func() {
		if t.inner.Dials() == t.dial {
			t.inner.Move()
		}
	})
}
