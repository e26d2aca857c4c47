package uic_test

import (
	"context"
	"encoding/json"
	"io"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

// turnstile answers a message at once, but "wait" only at the next "open".
type turnstile struct {
	Count   int
	Waiting []uic.Order
}

func (s *turnstile) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	if ind.Kind != uic.KindMessage {
		return
	}
	switch string(ind.Data) {
	case "wait":
		s.Waiting = append(s.Waiting, ind.Order)
		return
	case "open":
		for _, order := range s.Waiting {
			reply(order, []byte("opened"))
		}
		s.Waiting = nil
	}
	reply(ind.Order, strconv.AppendInt(ind.Data[:len(ind.Data):len(ind.Data)], int64(s.Count), 10))
	s.Count++
}

func (s *turnstile) Snapshot(w io.Writer) error { return json.NewEncoder(w).Encode(s) }
func (s *turnstile) Restore(r io.Reader) error  { return json.NewDecoder(r).Decode(s) }

func withTurnstiles(t *testing.T, test func(*testing.T, *uictest.Group[*uic.Replica], map[string]*turnstile)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		states := map[string]*turnstile{}
		test(t, uictest.Start(t, 3, func(name string) uic.Service {
			states[name] = &turnstile{}
			return states[name]
		}), states)
	})
}

func soonOver(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	t.Cleanup(cancel)
	return ctx
}

func TestEachCallGetsItsOwnResultAfterItsApply(t *testing.T) {
	withTurnstiles(t, func(t *testing.T, g *uictest.Group[*uic.Replica], states map[string]*turnstile) {
		var callers sync.WaitGroup
		for i := range 30 {
			name, text := g.Names()[i%3], "caller "+strconv.Itoa(i)+" at "
			callers.Go(func() {
				for range 20 {
					_, err := g.Replica(name).Member().Submit(t.Context(), uic.Message{})
					assert.NoError(t, err)
					confirm, err := g.Replica(name).Request(t.Context(), uic.Message{Data: []byte(text)})
					assert.NoError(t, err)
					assert.Equal(t, text+strconv.Itoa(int(confirm.Order-2)), string(confirm.Reply))
					assert.NoError(t, g.Replica(name).Inspect(t.Context(), func(applied uic.Order) {
						assert.GreaterOrEqual(t, applied, confirm.Order)
						assert.Equal(t, int(applied-1), states[name].Count)
					}))
				}
			})
		}
		callers.Wait()
	})
}

func TestAReplicasRequestKeepsItsSubject(t *testing.T) {
	withTurnstiles(t, func(t *testing.T, g *uictest.Group[*uic.Replica], _ map[string]*turnstile) {
		sub, err := g.Client().Subscribe(t.Context(), uic.SubscribeOptions{Pattern: "/gate"})
		require.NoError(t, err)
		_, err = g.Replica("a").Request(t.Context(), uic.Message{Subject: "/gate", Early: true})
		assert.ErrorIs(t, err, uic.ErrNotSent)
		assert.ErrorIs(t, err, uic.ErrConfig)
		confirm, err := g.Replica("a").Request(t.Context(), uic.Message{Subject: "/gate", Data: []byte("x")})
		require.NoError(t, err)
		assert.Equal(t, "x0", string(confirm.Reply))
		for ind, err := range sub.Indications(soonOver(t)) {
			require.NoError(t, err)
			assert.Equal(t, confirm.Order, ind.Order)
			break
		}
	})
}

func TestACallWaitsForALaterReply(t *testing.T) {
	for name, c := range map[string]struct {
		then func(*uictest.Group[*uic.Replica])
		err  error
	}{
		"that comes": {func(g *uictest.Group[*uic.Replica]) {
			_, _ = g.Replica("b").Request(context.Background(), uic.Message{Data: []byte("open")})
		}, nil},
		"until a crash": {func(g *uictest.Group[*uic.Replica]) { g.Crash("a") }, uic.ErrClosed},
		"until a snapshot hides it": {func(g *uictest.Group[*uic.Replica]) {
			g.Partition([]string{"a"})
			time.Sleep(10 * time.Second)
			g.Heal()
		}, uic.ErrNoReply},
		"until its context ends": {func(*uictest.Group[*uic.Replica]) {}, context.DeadlineExceeded},
	} {
		t.Run(name, func(t *testing.T) {
			withTurnstiles(t, func(t *testing.T, g *uictest.Group[*uic.Replica], _ map[string]*turnstile) {
				ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
				defer cancel()
				time.AfterFunc(time.Second, func() { c.then(g) })
				confirm, err := g.Replica("a").Request(ctx, uic.Message{Data: []byte("wait")})
				require.ErrorIs(t, err, c.err)
				assert.Equal(t, uic.Order(2), confirm.Order)
				if err == nil {
					assert.Equal(t, "opened", string(confirm.Reply))
					return
				}
				assert.ErrorIs(t, err, uic.ErrNoReply)
				assert.Equal(t, c.err == context.DeadlineExceeded, ctx.Err() != nil) //nolint:errorlint // It is the table's own.
			})
		})
	}
}

func TestAReplicaIsReadyOnlyWithAMajority(t *testing.T) {
	withTurnstiles(t, func(t *testing.T, g *uictest.Group[*uic.Replica], states map[string]*turnstile) {
		g.Partition([]string{"a"})
		_, err := g.Replica("b").Request(t.Context(), uic.Message{})
		require.NoError(t, err)
		time.Sleep(10 * time.Second)
		require.ErrorContains(t, g.Replica("a").Ready(soonOver(t)), "majority")
		g.Heal()
		require.NoError(t, g.Replica("a").Ready(t.Context()))
		require.NoError(t, g.Replica("a").Inspect(t.Context(), func(uic.Order) { assert.Equal(t, 1, states["a"].Count) }))
	})
}

func TestStopLeavesTheGroup(t *testing.T) {
	withTurnstiles(t, func(t *testing.T, g *uictest.Group[*uic.Replica], _ map[string]*turnstile) {
		a := g.Replica("a")
		for _, err := range a.Member().Indications(t.Context()) {
			require.ErrorIs(t, err, uic.ErrSecondReader)
		}
		require.NoError(t, a.Stop())
		<-a.Done()
		synctest.Wait()
		assert.Equal(t, []string{"b", "c"}, g.Replica("b").Member().Status().View.Members)
		_, err := a.Request(t.Context(), uic.Message{})
		assert.ErrorIs(t, err, uic.ErrNotSent)
		assert.ErrorIs(t, a.Inspect(t.Context(), nil), uic.ErrClosed)
		assert.NoError(t, a.Stop())
	})
}
