package uic_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
	"github.com/urgc/urgc/uic/uictest"
)

// latch is one lock. "lock" waits its turn and gets its number among all requests, "unlock" passes
// the lock on, and any other request gets that number at once.
type latch struct {
	Requests int
	Queue    []uic.Order // the holder first

	stall chan struct{} // if set, Read waits until it is closed
}

func (l *latch) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	if ind.Kind != uic.KindMessage {
		return
	}
	switch l.Requests++; string(ind.Data) {
	case "lock":
		if l.Queue = append(l.Queue, ind.Order); len(l.Queue) > 1 {
			return
		}
	case "unlock":
		l.Cancel(l.Queue[0], reply)
	}
	reply(ind.Order, []byte(strconv.Itoa(l.Requests)))
}

func (l *latch) Cancel(request uic.Order, reply func(uic.Order, []byte)) {
	i := slices.Index(l.Queue, request)
	if i < 0 {
		return
	}
	if l.Queue = slices.Delete(l.Queue, i, i+1); i == 0 && len(l.Queue) != 0 {
		reply(l.Queue[0], []byte("granted"))
	}
}

func (l *latch) Read(query []byte) []byte {
	if l.stall != nil {
		<-l.stall
	}
	switch verb, rest, _ := strings.Cut(string(query), " "); verb {
	case "big":
		size, _ := strconv.Atoi(rest)
		return make([]byte, size)
	case "queue":
		return []byte(strconv.Itoa(len(l.Queue)))
	case "echo":
		return query
	default:
		return []byte(strconv.Itoa(l.Requests))
	}
}

func (l *latch) Snapshot(w io.Writer) error { return json.NewEncoder(w).Encode(l) }
func (l *latch) Restore(r io.Reader) error  { return json.NewDecoder(r).Decode(l) }

type latches struct {
	*uictest.Group[*uic.Replica]
	t   *testing.T
	ctx context.Context
}

func withServices(t *testing.T, service func(string) uic.Service, test func(*testing.T, latches), options ...uictest.Option) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		test(t, latches{uictest.Start(t, 3, service, options...), t, ctx})
	})
}

func newLatch(string) uic.Service { return &latch{} }

func (g latches) reply(confirm uic.Confirm, err error) string {
	g.t.Helper()
	require.NoError(g.t, err)
	return string(confirm.Reply)
}

func (g latches) within(d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(g.ctx, d)
	g.t.Cleanup(cancel)
	return ctx
}

func TestReadsAreCurrentAndSkipTheLog(t *testing.T) {
	withServices(t, newLatch, func(t *testing.T, g latches) {
		writer, reader := g.Client(), g.Client()
		g.Network().SetLoss(0.1)
		var last uic.Order
		for i := range 60 {
			if i == 30 {
				first, _ := reader.Read(g.ctx, nil)
				g.Crash(first.Member)
				g.Restart(first.Member)
			}
			confirm, err := writer.Request(g.ctx, text("x"))
			require.NoError(t, err)
			if i > 0 && i < 30 {
				require.Equal(t, last+1, confirm.Order, "no read has taken an order number")
			}
			last = confirm.Order
			require.Equal(t, string(confirm.Reply), g.reply(reader.Read(g.ctx, nil)))
			require.Equal(t, string(confirm.Reply), g.reply(g.Replica(g.Names()[i%3]).Read(g.ctx, nil)))
		}
	})
}

func TestManyReadsAtOnceEachGetTheirOwnReply(t *testing.T) {
	withServices(t, newLatch, func(t *testing.T, g latches) {
		client := g.Client()
		g.Network().SetLoss(0.05)
		var readers sync.WaitGroup
		for i := range 600 { // more than fly and wait together
			readers.Go(func() {
				query := []byte("echo " + strconv.Itoa(i) + strings.Repeat("x", i%50*100))
				confirm, err := client.Read(g.ctx, query)
				assert.NoError(t, err)
				assert.True(t, bytes.Equal(query, confirm.Reply))
			})
		}
		readers.Wait()
	})
}

func TestTheBoundsOfARead(t *testing.T) {
	withServices(t, newLatch, func(t *testing.T, g latches) {
		client := g.Client()
		_, err := client.Read(g.ctx, make([]byte, 64<<10+1))
		require.ErrorIs(t, err, uic.ErrTooLarge)
		assert.Equal(t, "0", g.reply(client.Read(g.ctx, make([]byte, 64<<10))))
		_, err = client.Read(g.ctx, []byte("big "+strconv.Itoa(uic.MaxMessage+1)))
		require.ErrorIs(t, err, uic.ErrTooLarge)
		if testing.Short() {
			return
		}
		// More than a member holds at once, so some are asked again.
		var readers sync.WaitGroup
		for range 7 {
			readers.Go(func() {
				confirm, err := client.Read(g.ctx, []byte("big "+strconv.Itoa(uic.MaxMessage)))
				assert.NoError(t, err)
				assert.Len(t, confirm.Reply, uic.MaxMessage)
			})
		}
		readers.Wait()
	})
}

func TestAReadFailsInAMinorityAndAfterClose(t *testing.T) {
	withServices(t, newLatch, func(t *testing.T, g latches) {
		client := g.Client()
		g.reply(client.Read(g.ctx, nil))
		g.Crash("b", "c")
		_, err := client.Read(g.within(5*time.Second), nil)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorContains(t, err, "majority")
		_, err = g.Replica("a").Read(g.within(time.Second), nil)
		require.ErrorContains(t, err, "majority")

		time.AfterFunc(time.Second, func() { _ = client.Close() })
		for range 2 {
			_, err = client.Read(g.ctx, nil)
			require.ErrorIs(t, err, uic.ErrClosed)
		}
	})
}

func TestAReadFindsTheOneReplicaThatCanAnswer(t *testing.T) {
	for _, able := range []string{"a", "b", "c"} {
		var stall chan struct{}
		stuck := map[string]string{"a": "b", "b": "c", "c": "a"}[able]
		withServices(t, func(name string) uic.Service {
			switch name {
			case able:
				return &latch{}
			case stuck:
				stall = make(chan struct{})
				return &latch{stall: stall}
			default:
				return &counter{}
			}
		}, func(t *testing.T, g latches) {
			defer close(stall)
			confirm, err := g.Client().Read(g.within(5*time.Second), nil)
			require.NoError(t, err)
			assert.Equal(t, able, confirm.Member)
		})
	}
}

func TestAServiceWithNoReadSaysSo(t *testing.T) {
	withServices(t, func(string) uic.Service { return &counter{} }, func(t *testing.T, g latches) {
		client := g.Client()
		for range 2 {
			_, err := client.Read(g.ctx, nil)
			require.ErrorIs(t, err, errors.ErrUnsupported)
		}
		_, err := g.Replica("a").Read(g.ctx, nil)
		require.ErrorIs(t, err, errors.ErrUnsupported)
	})
}

func TestBesideAnOldMemberNewCallsFailAndCancellingIsHarmless(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.base.Replies = true
		a := g.besideOld("b")
		client := g.dial()

		_, err := a.Barrier(g.ctx)
		require.ErrorIs(t, err, uic.ErrTooOld)
		_, err = client.Read(g.ctx, nil)
		require.ErrorIs(t, err, uic.ErrTooOld)
		require.ErrorContains(t, err, ": b")
		_, err = client.RequestOnce(g.ctx, "key", text("x"))
		assertFate(t, err, uic.ErrNotSent, uic.ErrTooOld)

		for i := range 300 { // more than a session can have open
			call := client.start("unanswered")
			g.until("it is delivered", func() bool { return len(a.texts()) > i })
			call.Cancel()
		}
		assert.Empty(t, a.only(uic.KindCancelled))
		assert.NoError(t, client.Err())
	})
}

func TestACancelledWaiterIsDropped(t *testing.T) {
	withServices(t, newLatch, func(t *testing.T, g latches) {
		holder, waiter := g.Client(), g.Client()
		g.reply(holder.Request(g.ctx, text("lock")))

		_, err := waiter.Request(g.within(time.Second), text("lock"))
		assertFate(t, err, uic.ErrOutcomeUnknown, context.DeadlineExceeded)
		g.reply(waiter.Request(g.ctx, text("later")))
		assert.Equal(t, "1", g.reply(waiter.Read(g.ctx, []byte("queue"))))

		// A session that is full of waiters can still cancel them.
		var calls []*uic.Call
		for range 256 {
			call, err := waiter.Submit(g.ctx, text("lock"))
			require.NoError(t, err)
			calls = append(calls, call)
		}
		for g.reply(waiter.Read(g.ctx, []byte("queue"))) != "257" {
			time.Sleep(100 * time.Millisecond)
		}
		g.Network().SetLoss(0.1)
		for _, call := range calls[:255] {
			call.Cancel()
			_, err = call.Await(g.ctx)
			assertFate(t, err, uic.ErrOutcomeUnknown, context.Canceled)
		}
		g.reply(waiter.Request(g.ctx, text("unlock")))
		assert.Equal(t, "granted", g.reply(calls[255].Await(g.ctx)))

		calls[255].Cancel() // too late, so the lock is kept
		g.reply(waiter.Request(g.ctx, text("later")))
		for _, name := range g.Names() {
			assert.Equal(t, "1", g.reply(g.Replica(name).Read(g.ctx, []byte("queue"))))
		}
	})
}

func TestCancellationsAndKeyedRepliesOutlastAnOutage(t *testing.T) {
	withServices(t, newLatch, func(t *testing.T, g latches) {
		client := g.Client()
		first := g.reply(client.RequestOnce(g.ctx, "key", text("lock")))
		_, err := client.Request(g.within(time.Second), text("lock"))
		require.ErrorIs(t, err, uic.ErrOutcomeUnknown)
		g.reply(client.Request(g.ctx, text("later")))
		require.NoError(t, client.Close())

		g.Crash(g.Names()...)
		g.Restart(g.Names()...)
		for _, name := range g.Names() {
			assert.Equal(t, "1", g.reply(g.Replica(name).Read(g.ctx, []byte("queue"))))
		}
		assert.Equal(t, first, g.reply(g.Client().RequestOnce(g.ctx, "key", text("lock"))))
	}, uictest.Durable(t))
}

func TestAKeyOutlivesItsSessionAndEveryReplica(t *testing.T) {
	withServices(t, newLatch, func(t *testing.T, g latches) {
		client := g.Client()
		first, err := client.RequestOnce(g.ctx, "key", text("x"))
		require.NoError(t, err)
		require.NoError(t, client.Close())
		for _, name := range g.Names() { // so the reply has been through a snapshot everywhere
			g.Crash(name)
			g.Restart(name)
			require.NoError(t, g.Replica(name).Ready(g.ctx))
		}
		client = g.Client()
		again, err := client.RequestOnce(g.ctx, "key", text("x"))
		require.NoError(t, err)
		assert.Equal(t, first.Order, again.Order)
		assert.Equal(t, "1", string(again.Reply))

		_, err = client.RequestOnce(g.ctx, "key", text("y"))
		assertFate(t, err, uic.ErrNotSent, uic.ErrConflict)
		byMember, err := g.Replica("a").Member().RequestOnce(g.ctx, "key", text("x"))
		require.NoError(t, err)
		assert.Equal(t, first.Order, byMember.Order)
		assert.Equal(t, "1", g.reply(client.Read(g.ctx, nil)))
	})
}

func TestARepeatWaitsWhileTheFirstSessionLasts(t *testing.T) {
	withServices(t, newLatch, func(t *testing.T, g latches) {
		first, second := g.Client(), g.Client()
		g.reply(first.Request(g.ctx, text("lock")))
		for _, key := range []string{"granted", "abandoned"} {
			_, err := first.RequestOnce(g.within(time.Second), key, text("lock"))
			assertFate(t, err, uic.ErrOutcomeUnknown, context.DeadlineExceeded)
		}
		time.AfterFunc(time.Second, func() { _, _ = first.Request(g.ctx, text("unlock")) })
		assert.Equal(t, "granted", g.reply(second.RequestOnce(g.ctx, "granted", text("lock"))))

		time.AfterFunc(time.Second, func() { _ = first.Close() })
		confirm, err := second.RequestOnce(g.ctx, "abandoned", text("lock"))
		require.ErrorIs(t, err, uic.ErrNoReply)
		assert.NotZero(t, confirm.Order)
	})
}

func TestAnIdleClientLearnsThatItsSessionHasEnded(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.three()
		client, other := g.dial(), g.dial()
		client.ask("opens the session")
		time.Sleep(30 * time.Second)
		require.NoError(t, client.Err())

		g.net.Partition([]*transport.Endpoint{client.Endpoint})
		time.Sleep(15 * time.Second)
		g.net.Heal()
		select {
		case <-client.Done():
		case <-g.ctx.Done():
		}
		require.ErrorIs(t, client.Err(), uic.ErrSessionExpired)

		require.NoError(t, other.Close())
		<-other.Done()
		require.ErrorIs(t, other.Err(), uic.ErrClosed)
	})
}
