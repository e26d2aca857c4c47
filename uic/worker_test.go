package uic_test

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

type employer interface {
	Work(context.Context, uic.WorkOptions) (*uic.Worker, error)
}

// hand is a worker that a test drives job by job.
type hand struct {
	*uic.Worker
	g *group
}

// work joins the queue q for /jobs/*, unless the options name another.
func (g *group) work(through employer, o uic.WorkOptions) hand {
	g.t.Helper()
	if o.Pattern = "/jobs/*"; o.Queue == "" {
		o.Queue = "q"
	}
	w, err := through.Work(g.ctx, o)
	require.NoError(g.t, err)
	return hand{w, g}
}

// idleQueue makes a queue, and leaves it with no worker.
func (g *group) idleQueue(through employer, o uic.WorkOptions) {
	g.t.Helper()
	require.NoError(g.t, g.work(through, o).Leave(g.ctx))
}

func (h hand) try(within time.Duration) (job uic.Job, err error) {
	ctx, cancel := context.WithTimeout(h.g.ctx, within)
	defer cancel()
	for job, err = range h.Jobs(ctx) {
		break
	}
	return job, err
}

func (h hand) next(data string, try int) uic.Job {
	h.g.t.Helper()
	job, err := h.try(patience)
	require.NoError(h.g.t, err)
	require.Equal(h.g.t, data+"/"+strconv.Itoa(try), string(job.Data)+"/"+strconv.Itoa(job.Try))
	return job
}

func (h hand) getsNothing() {
	h.g.t.Helper()
	job, err := h.try(500 * time.Millisecond)
	require.ErrorIs(h.g.t, err, context.DeadlineExceeded, "it got %q", job.Data)
}

func jobOf(s string) uic.Message { return uic.Message{Subject: "/jobs/a", Data: []byte(s)} }

func (n *node) untilQueue(what string, holds func(uic.QueueStatus) bool) {
	n.g.t.Helper()
	n.g.until(what, func() bool { q := n.Status().Queues; return len(q) != 0 && holds(q[0]) })
}

func TestAJobWaitsForAWorkerThroughAChangeOfEveryMember(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three()
		g.idleQueue(a, uic.WorkOptions{})
		for _, s := range numbers(0, 300, 1) {
			b.publish("/jobs/a", s)
		}
		b.publish("/other", "fits no queue")
		g.base.Peers = nil
		d := g.open("d").read()
		g.untilView("a,b,c,d", d)
		for _, n := range []*node{a, b, c} {
			require.NoError(t, n.Leave(g.ctx))
		}
		w := g.work(g.dial(), uic.WorkOptions{InFlight: 16})
		for _, s := range numbers(0, 300, 1) {
			job := w.next(s, 1)
			assert.Equal(t, "b /jobs/a", job.Sender+" "+job.Subject)
			job.Ack()
		}
		require.NoError(t, w.Leave(g.ctx))
		assert.Equal(t, []uic.QueueStatus{{
			Name: "q", Pattern: "/jobs/*", Deal: uic.DealRoundRobin, Tries: 5, RetryDelay: time.Second, MaxJobs: 500_000, Acked: 300,
		}}, d.Status().Queues)
	})
}

func TestJobsOutliveAnOutageAndTheLogThatBroughtThem(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three(g.durable(), small)
		w := g.work(a, uic.WorkOptions{})
		first := a.publish("/jobs/a", "held")
		a.publish("/jobs/a", "waiting")
		w.next("held", 1)
		a.fill(250, "")
		g.until("the log is cut", func() bool {
			return min(a.Status().Disk.Oldest, b.Status().Disk.Oldest, c.Status().Disk.Oldest) > first+1
		})
		closeAll(t, a, b, c)
		g.nodes = nil // they begin again in the middle of the order

		for _, name := range g.base.Peers {
			a = g.open(name, g.durable(), small).read()
		}
		w = g.work(g.dial(), uic.WorkOptions{})
		w.next("waiting", 1).Ack()
		w.next("held", 2).Ack()
		require.NoError(t, w.Leave(g.ctx))
		a.untilQueue("it is empty", func(q uic.QueueStatus) bool { return q.Acked == 2 && q.Bytes == 0 })
	})
}

func TestAJobIsDealtAgainAndAtLastSetAside(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, _, _ := g.three()
		doomed := g.dial(func(c *uic.ClientConfig) { c.SessionTimeout = time.Second })
		first := g.work(doomed, uic.WorkOptions{Tries: 3, Deal: uic.DealSorted})
		slow := g.work(a, uic.WorkOptions{Timeout: 2 * time.Second})
		last := g.work(g.dial(), uic.WorkOptions{})
		order := a.publish("/jobs/a", "x")

		first.next("x", 1)
		g.net.Partition([]*transport.Endpoint{doomed.Endpoint})
		late, since := slow.next("x", 2), time.Now()
		job := last.next("x", 3)
		assert.GreaterOrEqual(t, time.Since(since), 2*time.Second)
		job.Fail()
		job.Ack() // only the first word counts
		late.Ack()
		a.untilQueue("it is set aside", func(q uic.QueueStatus) bool { return q.SetAside == 1 })
		g.net.Partition()
		_, err := first.try(patience)
		require.ErrorIs(t, err, uic.ErrSessionExpired)

		aside, err := a.SetAsideJobs("q")
		require.NoError(t, err)
		assert.Equal(t, []uic.SetAsideJob{{Order: order, Sender: "a", Subject: "/jobs/a", Data: []byte("x"), Tries: 3, Cause: "failed"}}, slices.Collect(aside))
		count, err := a.RetryJobs(g.ctx, "q", order+1)
		require.NoError(t, err)
		assert.Zero(t, count)
		count, err = a.RetryJobs(g.ctx, "q", order)
		require.NoError(t, err)
		assert.Equal(t, 1, count)

		slow.next("x", 1).Fail()
		since = time.Now()
		slow.next("x", 2)
		assert.GreaterOrEqual(t, time.Since(since), time.Second, "the delay after a failure")
		count, err = a.DeleteQueue(g.ctx, "q")
		require.NoError(t, err)
		assert.Equal(t, 1, count)
		for _, w := range []hand{slow, last} {
			_, err = w.try(patience)
			require.ErrorIs(t, err, uic.ErrNoQueue)
		}
		_, err = a.DropJobs(g.ctx, "q", 0)
		assertFate(t, err, uic.ErrNotSent, uic.ErrNoQueue)
	})
}

func TestLeavingGivesBackWhatIsNotBegunAndWaitsForTheRest(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, _, _ := g.three()
		leaver := g.work(g.dial(), uic.WorkOptions{InFlight: 3})
		for _, s := range numbers(1, 5, 1) {
			a.publish("/jobs/a", s)
		}
		a.untilQueue("the worker is at its bound", func(q uic.QueueStatus) bool { return q.InFlight == 3 && q.Waiting == 1 })
		begun := leaver.next("1", 1)
		left := g.begin(func() error { return leaver.Leave(g.ctx) })
		a.untilQueue("the rest are back", func(q uic.QueueStatus) bool { return q.Waiting == 3 })
		heir := g.work(a, uic.WorkOptions{InFlight: 8})
		heir.next("2", 1).Ack()
		heir.next("3", 1).Ack()
		heir.next("4", 1)
		assert.Empty(t, left)
		begun.Ack()
		require.NoError(t, <-left)
		_, err := leaver.try(patience)
		require.ErrorIs(t, err, uic.ErrClosed)

		require.NoError(t, heir.Close())
		g.work(a, uic.WorkOptions{}).next("4", 2)
	})
}

func TestAJoinThatIsGivenUpLeavesNoWorker(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, _, _ := g.three()
		client := g.dial()
		g.idleQueue(client, uic.WorkOptions{})
		g.net.Partition([]*transport.Endpoint{client.Endpoint})
		ctx, cancel := context.WithTimeout(g.ctx, time.Second)
		defer cancel()
		_, err := client.Work(ctx, uic.WorkOptions{Queue: "q", Pattern: "/jobs/*", Tries: 9})
		require.ErrorIs(t, err, context.DeadlineExceeded)
		g.net.Partition()
		a.untilQueue("it has come and gone", func(q uic.QueueStatus) bool { return q.Tries == 9 && q.Workers == 0 })

		_, err = client.Work(g.ctx, uic.WorkOptions{Queue: "q", Pattern: "/other"})
		require.ErrorIs(t, err, uic.ErrConfig)
		assert.ErrorContains(t, err, "/jobs/*")
	})
}

func TestAFullQueueRefusesEveryWayIn(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, _ := g.three()
		client := g.dial()
		g.idleQueue(a, uic.WorkOptions{Queue: "roomy"})
		g.idleQueue(a, uic.WorkOptions{MaxJobs: 1})
		kept, err := a.RequestOnce(g.ctx, "kept", jobOf("kept"))
		require.NoError(t, err)

		refused := func(_ uic.Confirm, err error) {
			t.Helper()
			assertFate(t, err, uic.ErrNotSent, uic.ErrFull)
			assert.ErrorContains(t, err, `the queue "q" is full`)
		}
		refused(a.Request(g.ctx, jobOf("member")))
		refused(a.RequestOnce(g.ctx, "key", jobOf("once")))
		refused(a.Request(g.ctx, uic.Message{Subject: "/jobs/a", Early: true}))
		refused(client.Request(g.ctx, jobOf("client")))
		call, err := client.Publish(g.ctx, jobOf("acks"), uic.AcksAll)
		require.NoError(t, err)
		refused(call.Await(g.ctx))

		ticket, err := a.Submit(g.ctx, jobOf("ticket"))
		require.NoError(t, err)
		later := a.submit("later")
		err = a.Await(g.ctx, later)
		require.ErrorIs(t, err, uic.ErrFull, "an Await speaks for the earlier tickets too")
		require.NotErrorIs(t, err, uic.ErrNotSent)
		refused(uic.Confirm{}, a.Await(g.ctx, ticket))
		require.NoError(t, a.Await(g.ctx, later))
		b.untilLogged("a work queue is full")

		again, err := b.RequestOnce(g.ctx, "kept", jobOf("kept"))
		require.NoError(t, err)
		assert.Equal(t, kept, again, "a repeat needs no room")

		uic.PlayRelease(t, 0)
		old := g.dial()
		waiting, err := old.Submit(g.ctx, jobOf("old"))
		require.NoError(t, err)
		time.Sleep(5 * time.Second)
		g.level(a, b)
		assert.Equal(t, []string{"kept", "later", "level"}, b.texts())
		queues := b.Status().Queues
		assert.True(t, queues[1].Full)
		assert.Equal(t, 1, queues[0].Waiting, "no queue has what another has refused")

		w := g.work(client, uic.WorkOptions{})
		w.next("kept", 1).Ack()
		_, err = waiting.Await(g.ctx)
		require.NoError(t, err, "a client of the first release waits for room")
		w.next("old", 1).Ack()
		require.NoError(t, w.Leave(g.ctx))
		_, err = a.RequestOnce(g.ctx, "key", jobOf("once"))
		require.NoError(t, err, "a refusal uses up no key")
		assert.Equal(t, 1, a.Status().Queues[1].Waiting)
	})
}

func TestAPublisherWaitsForSomeOrAllOfItsQueues(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, _ := g.three()
		client := g.dial()
		publish := func(s string, acks uic.Acks) *uic.Call {
			call, err := client.Publish(g.ctx, jobOf(s), acks)
			require.NoError(t, err)
			return call
		}
		waits := func(call *uic.Call) {
			t.Helper()
			ctx, cancel := context.WithTimeout(g.ctx, time.Second)
			defer cancel()
			_, err := call.Await(ctx)
			require.ErrorIs(t, err, uic.ErrOutcomeUnknown)
		}
		_, err := publish("nobody", uic.AcksSome).Await(g.ctx)
		assertFate(t, err, uic.ErrNotSent, uic.ErrNoQueue)

		one, two := g.work(a, uic.WorkOptions{Tries: 1}), g.work(b, uic.WorkOptions{Queue: "two"})
		call := publish("all", uic.AcksAll)
		job := one.next("all", 1)
		job.Ack()
		waits(call)
		g.idleQueue(a, uic.WorkOptions{Queue: "late"}) // it was not there at the message's place
		two.next("all", 1).Ack()
		confirm, err := call.Await(g.ctx)
		require.NoError(t, err)
		assert.Equal(t, job.Order, confirm.Order)
		assert.Empty(t, confirm.Reply)

		_, err = b.DeleteQueue(g.ctx, "late")
		require.NoError(t, err)
		call = publish("some", uic.AcksSome)
		one.next("some", 1).Fail()
		waits(call)
		two.next("some", 1).Ack()
		_, err = call.Await(g.ctx)
		require.NoError(t, err)

		call, err = a.Publish(g.ctx, jobOf("aside"), uic.AcksAll)
		require.NoError(t, err)
		job = one.next("aside", 1)
		job.Fail()
		confirm, err = call.Await(g.ctx)
		require.ErrorIs(t, err, uic.ErrNoReply)
		assert.ErrorContains(t, err, `the queue "q" has set it aside`)
		assert.Equal(t, job.Order, confirm.Order)

		call = publish("deleted", uic.AcksAll)
		waits(call)
		_, err = b.DeleteQueue(g.ctx, "two")
		require.NoError(t, err)
		_, err = call.Await(g.ctx)
		assert.ErrorContains(t, err, `the queue "two" was deleted`)
	})
}

func TestWaitingPublishersLeaveRoomForTheirOwnClientsWorker(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.three()
		client := g.dial()
		w := g.work(client, uic.WorkOptions{})
		const count = 3 * wire.MaxCalls
		sent := g.begin(func() (err error) {
			for i := 0; i < count && err == nil; i++ {
				_, err = client.Publish(g.ctx, jobOf(strconv.Itoa(i)), uic.AcksAll)
			}
			return err
		})
		time.Sleep(5 * time.Second)
		for i := range count {
			w.next(strconv.Itoa(i), 1).Ack()
		}
		require.NoError(t, <-sent)
		w.getsNothing()
	})
}

func TestWorkNamesTheMembersThatAreTooOld(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.besideOld("b")
		_, err := a.Work(g.ctx, uic.WorkOptions{Queue: "q", Pattern: "/a"})
		assertFate(t, err, uic.ErrNotSent, uic.ErrTooOld)
		assert.ErrorContains(t, err, ": b")
		_, err = a.DeleteQueue(g.ctx, "q")
		assertFate(t, err, uic.ErrNotSent, uic.ErrTooOld)
		assert.ErrorContains(t, err, ": b")
	})
}

func TestAMembersWorkerEndsWithItsSession(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, _ := g.three(func(c *uic.Config) { c.Rejoin = true })
		old := g.work(a, uic.WorkOptions{})
		b.publish("/jobs/a", "x")
		held := old.next("x", 1)
		g.isolate(a)
		b.untilQueue("the worker is lost", func(q uic.QueueStatus) bool { return q.Workers == 0 })
		g.net.Heal()
		var heir *uic.Worker
		g.until("the member has another session", func() bool {
			heir, _ = a.Work(g.ctx, uic.WorkOptions{Queue: "q", Pattern: "/jobs/*"})
			return heir != nil
		})
		held.Ack()
		_, err := old.try(patience)
		require.ErrorIs(t, err, uic.ErrSessionExpired)
		hand{heir, g}.next("x", 2)
	})
}

func TestAJobMayBeEmptyOrAsLargeAsAnyMessage(t *testing.T) {
	if testing.Short() {
		t.Skip("the largest message is slow under the race detector")
	}
	inBubble(t, func(t *testing.T, g *group) {
		g.found("a")[0].read()
		client := g.dial()
		w := g.work(client, uic.WorkOptions{})
		for _, size := range []int{0, uic.MaxMessage} {
			call, err := client.Publish(g.ctx, uic.Message{Subject: "/jobs/" + strings.Repeat("s", 249), Data: make([]byte, size)}, uic.AcksSome)
			require.NoError(t, err)
			job, err := w.try(patience)
			require.NoError(t, err)
			assert.Equal(t, size, len(job.Data)) //nolint:testifylint // Len would print it.
			job.Ack()
			_, err = call.Await(g.ctx)
			require.NoError(t, err)
		}
	})
}

func TestNoQueueTakesOrRefusesTheProductsOwnSubjects(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a")[0].read()
		_, err := a.Work(g.ctx, uic.WorkOptions{Queue: "q", Pattern: "/urgc/*"})
		require.ErrorIs(t, err, uic.ErrConfig)
		w, err := a.Work(g.ctx, uic.WorkOptions{Queue: "q", Pattern: "/**", MaxJobs: 1})
		require.NoError(t, err)
		a.publish("/urgc/primary", "with room")
		a.publish("/urgcs/x", "job")
		a.publish("/urgc/primary", "with none")
		hand{w, g}.next("job", 1).Ack()
		hand{w, g}.getsNothing()
	})
}
