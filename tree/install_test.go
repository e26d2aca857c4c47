package tree

import (
	"context"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

func TestRemoveAndReinstall(t *testing.T) {
	virtual(t, func(r *rig) {
		top, east := r.city("top", 1, ""), r.city("east", 1, "top")
		town := r.city("town", 1, "east").named(".1.1")
		y, x := top.inside("y", "ops"), town.inside("x", "ops")
		require.ErrorIs(r, top.Replica("a").RemoveChild(r.ctx, ".1.1"), ErrNoChild)
		require.NoError(r, top.Replica("a").RemoveChild(r.ctx, ".1"))
		y.reads("enter ops . y", "enter ops .1.1 x", "leave ops .1.1 x")
		x.reads("enter ops .1.1 x", "gap ops", "enter ops .1 x")
		east.named(".").reports("was removed")
		east.Restart("a") // it is in memory, so this founds it anew
		east.named(".2")
		require.NoError(r, top.Replica("a").RemoveChild(r.ctx, ".2"))
		east.named(".")
		require.NoError(r, east.Replica("a").Reinstall(r.ctx))
		town.named(".3.1")
		x.say("ops", "back")
		for show(x.read()) != "enter ops .3.1 x" {
		}
		y.skipsTo("enter ops .3.1 x")
	})
}

func TestAChildThatIsFoundedAnewIsNamed(t *testing.T) {
	virtual(t, func(r *rig) {
		top, east := r.city("top", 1, ""), r.city("east", 1, "top")
		y, x := top.inside("y", "ops"), east.client("x", "ops")
		east.Restart("a")
		east.named(".2")
		top.reports("the site .1 seems to have been founded anew, and is now .2")
		y.reads("enter ops . y", "enter ops .1 x", "leave ops .1 x")
		for _, err := range x.Events(r.ctx) {
			if err != nil {
				require.ErrorIs(r, err, uic.ErrSessionExpired)
			}
		}
	})
}

func TestAParentThatIsFoundedAnewIsNamed(t *testing.T) {
	virtual(t, func(r *rig) {
		top, east := r.city("top", 1, ""), r.city("east", 1, "top")
		x := east.inside("x", "ops")
		top.Restart("a")
		east.reports("the parent was founded anew")
		x.reads("enter ops .1 x", "gap ops", "enter ops .1 x")
		assert.Len(r, top.inside("y", "ops").read().Members, 2)
	})
}

func TestAForcedGroupFoundsItsSiteAnew(t *testing.T) {
	virtual(t, func(r *rig) {
		top, east := r.city("top", 1, ""), r.city("east", 3, "top").named(".1")
		east.Crash("b", "c")
		r.until("it is forced", func() bool { return east.Replica("a").member.ForceNewGroup() == nil })
		east.named(".2")
		top.reports("founded anew")
	})
}

// The survivor lacks a request that the parent has taken, and so numbers x's first like that.
// On the old link the parent would drop it as a repeat, and take x's second.
func TestAForcedGroupSaysNothingMoreUnderItsOldIdentity(t *testing.T) {
	virtual(t, func(r *rig) {
		top, east := r.city("top", 1, ""), r.city("east", 3, "top").named(".1")
		y, x := top.inside("y", "ops"), east.inside("x")
		e, err := east.Replica("b").Entity(r.ctx, "w")
		w := east.user(e, err, nil)
		east.Partition([]string{"a"})
		w.say("ops", "unknown to a")
		y.skipsTo("message ops .1 w unknown to a")
		east.Crash("b", "c")
		for _, text := range []string{"first", "second"} {
			x.say("ops", text)
			time.Sleep(time.Second)
		}
		r.until("it is forced", func() bool { return east.Replica("a").member.ForceNewGroup() == nil })
		east.named(".2").inside("z").say("ops", "anew")
		y.reads("message ops .2 z anew")
		require.ErrorIs(r, x.Flush(r.ctx), uic.ErrSessionExpired)
	})
}

// Until a member founds it anew, a forced group has the old site, less the end of its log.
func TestAClientEntityEndsWithItsGroup(t *testing.T) {
	virtual(t, func(r *rig) {
		top := r.city("top", 3, "")
		x := top.client("x", "ops")
		x.reads("enter ops . x")
		require.NoError(r, top.Replica("a").Close())
		top.Partition([]string{"a"})
		x.say("ops", "unknown to a")
		x.reads("message ops . x unknown to a")
		top.Crash("b", "c")
		top.Heal()
		r.until("it is forced", func() bool { return top.Replica("a").member.ForceNewGroup() == nil })
		x.say("ops", "to the old site")
		require.ErrorIs(r, x.Flush(r.ctx), uic.ErrSessionExpired)
	})
}

func TestAnotherParentIsRefused(t *testing.T) {
	virtual(t, func(r *rig) {
		r.city("top", 1, "")
		other, east := r.city("other", 1, ""), r.city("east", 1, "top", uictest.Durable(r)).named(".1")
		east.parent = "other"
		east.Restart("a")
		east.reports("installed under another parent")
		other.reports("installed under another parent")
		require.NoError(r, east.Replica("a").Reinstall(r.ctx))
		r.until("it has moved", func() bool { return len(other.status().Children) == 1 && other.status().Children[0].Up })
	})
}

func TestACycleIsNamed(t *testing.T) {
	virtual(t, func(r *rig) {
		for _, c := range []*city{r.city("p", 1, "q"), r.city("q", 3, "s"), r.city("s", 1, "p"), r.city("self", 1, "self")} {
			c.reports("cycle")
			assert.Empty(r, c.status().Name)
		}
		top := r.city("top", 1, "", uictest.Durable(r))
		r.city("east", 1, "top").named(".1")
		top.parent = "east"
		top.Restart("a")
		top.reports("cycle")
		assert.Equal(r, ".", top.status().Name)
	})
}

func alone(t *testing.T, tree Config) *node {
	t.Helper()
	return uictest.StartWith(t, 1, func(cfg uic.Config) (*node, error) { return startNode(cfg, tree) }).Replica("a")
}

func TestAWrongKeyIsNamedAtBothEnds(t *testing.T) {
	key := uic.NewKey()
	top := alone(t, Config{Key: key, Listen: "127.0.0.1:0"})
	parents := []string{top.Status().Listening}
	idle, err := net.Dial("tcp", parents[0])
	require.NoError(t, err)
	defer idle.Close()
	_, err = idle.Write([]byte("GET / HTTP/1.1\r\n\r\n"))
	require.NoError(t, err)

	wrong, right := alone(t, Config{Key: uic.NewKey(), Parents: parents}), alone(t, Config{Key: key, Parents: parents})
	for _, n := range []*node{wrong, top} {
		require.Eventually(t, func() bool { return strings.Contains(strings.Join(n.Status().Problems, ""), "another tree key") }, time.Minute, time.Millisecond)
	}
	require.Eventually(t, func() bool { return right.Status().Name == ".1" }, time.Minute, time.Millisecond)
	assert.Len(t, top.Status().Children, 1)
}

// A child checks its parent first, so only one that skips this shows the parent's check.
func TestAParentChecksTheChildsKey(t *testing.T) {
	virtual(t, func(r *rig) {
		top := r.city("top", 1, "")
		config, err := secure(uic.NewKey())
		require.NoError(r, err)
		config.VerifyConnection = nil
		d := &dialler{site: &Site{tls: config, cfg: Config{dial: func(ctx context.Context, _ string) (net.Conn, error) { return r.dial(ctx, "x", "top-a") }}}}
		var a answer
		assert.True(r, isWrongKey(d.greet(r.ctx, &a, site.Hello{Site: 1})))
		a.conn.close()
		top.reports("another tree key")
		assert.Empty(r, top.status().Children)
	})
}

func TestBadInput(t *testing.T) {
	virtual(t, func(r *rig) {
		top := r.city("top", 1, "")
		closed := r.city("closed", 1, "")
		require.NoError(r, closed.Replica("a").Close())
		member, groupKey := closed.Replica("a").member, closed.ClientConfig("unused").Key
		for want, cfg := range map[string]Config{
			"has no key":       {},
			"this group's own": {Key: groupKey},
			"HOST:PORT":        {Key: r.key, Parents: []string{"paris"}},
			"cannot accept":    {Key: r.key, Listen: "no port"},
		} {
			_, err := Install(member, cfg)
			require.ErrorIs(r, err, uic.ErrConfig)
			require.ErrorContains(r, err, want)
		}
		_, err := top.Replica("a").Entity(r.ctx, "a b")
		require.ErrorIs(r, err, uic.ErrConfig)
		x := top.inside("x")
		require.ErrorIs(r, x.Enter(r.ctx, ""), uic.ErrNotSent)
		require.ErrorIs(r, x.Emit(r.ctx, "a\nb", nil), uic.ErrNotSent)
		require.ErrorIs(r, x.Emit(r.ctx, "ops", make([]byte, MaxMessage+1)), uic.ErrTooLarge)
	})
}

// plain is a member that is part of no site.
type plain struct{ member *uic.Member }

func (p plain) Member() *uic.Member       { return p.member }
func (plain) Ready(context.Context) error { return nil }
func (p plain) Wait() error               { <-p.member.Done(); return nil }

func TestDialNamesAGroupThatIsNoSite(t *testing.T) {
	virtual(t, func(r *rig) {
		g := uictest.StartWith(r, 1, func(cfg uic.Config) (plain, error) {
			member, err := uic.Open(cfg)
			return plain{member}, err
		})
		_, err := Dial(r.ctx, g.ClientConfig("x"))
		require.ErrorIs(r, err, uic.ErrConfig)
		require.ErrorContains(r, err, "the group is not a site")
	})
}
