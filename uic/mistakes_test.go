package uic_test

import (
	"context"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/atomic"

	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

func TestAForgottenAckIsNamed(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, _, _ := g.three()
		w := g.work(a, uic.WorkOptions{Timeout: time.Second})
		a.publish("/jobs/a", "x")
		job := w.next("x", 1)
		_, err := w.try(15 * time.Second)
		require.ErrorContains(t, err, "call Ack or Fail")
		require.ErrorContains(t, w.Leave(g.ctx), "call Ack or Fail")
		job.Fail()
		require.NoError(t, w.Leave(g.ctx))
	})
}

func TestASlowJobDoesNotEndTheLoop(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, _, _ := g.three()
		w := g.work(a, uic.WorkOptions{Timeout: time.Second})
		a.publish("/jobs/a", "x")
		for job, err := range w.Jobs(g.ctx) {
			require.NoError(t, err)
			if job.Try == 2 {
				return
			}
			time.Sleep(25 * time.Second)
			job.Ack()
		}
		t.Fatal("the loop ended")
	})
}

func TestAWaitForALockNamesIt(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, _, _ := g.three()
		_, err := a.Lock(g.ctx, uic.LockOptions{Name: "l"})
		require.NoError(t, err)
		_, err = a.Lock(soonOver(t), uic.LockOptions{Name: "l"})
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.ErrorContains(t, err, `waiting for the lock "l"`)
	})
}

// selfCaller calls its own replica from Apply.
type selfCaller struct {
	turnstile
	call func()
}

func (s *selfCaller) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	if string(ind.Data) == "again" {
		s.call()
	}
	reply(ind.Order, nil)
}

type selfWaits struct{ atomic.Int64 }

func (c *selfWaits) Write(line []byte) (int, error) {
	c.Add(int64(strings.Count(string(line), "waits for itself")))
	return len(line), nil
}

func TestACallFromApplyIsNamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var warnings selfWaits
		service := &selfCaller{}
		r := uictest.Start(t, 1, func(string) uic.Service { return service },
			func(cfg *uic.Config) { cfg.Logger = slog.New(slog.NewTextHandler(&warnings, nil)) }).Replica("a")
		service.call = func() {
			ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
			defer cancel()
			_, _ = r.Request(ctx, uic.Message{})
		}
		time.Sleep(15 * time.Second)
		assert.Zero(t, warnings.Load())
		_, err := r.Request(t.Context(), uic.Message{Data: []byte("again")})
		require.NoError(t, err)
		assert.EqualValues(t, 1, warnings.Load())
	})
}
