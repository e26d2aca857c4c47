package primary_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/atomic"
	"go.uber.org/goleak"

	"github.com/urgc/urgc/primary"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// chain replaces its number with a random one at each request. A request is a duration
// to take, "call DATA", "large" or anything else.
type chain struct {
	host       string
	executions *atomic.Int64
	Number     uint64
	Count      int
}

// link is a reply.
type link struct {
	Host       string
	Old, Fresh uint64
	Count      int
	Answer     string
}

func (c *chain) Execute(ctx context.Context, request primary.Request) primary.Result {
	c.executions.Inc()
	l := link{Host: c.host, Old: c.Number, Fresh: rand.Uint64(), Count: c.Count + 1}
	var result primary.Result
	if a := request.Answer; a != nil {
		_ = json.Unmarshal(a.Call.Memo, &l)
		l.Host, l.Answer = c.host, string(a.Reply)
		for _, kind := range []error{uic.ErrNotSent, uic.ErrOutcomeUnknown, uic.ErrNoReply} {
			if errors.Is(a.Err, kind) {
				l.Answer += kind.Error()
			}
		}
		result.Reply, _ = json.Marshal(l)
		return result
	}
	result.Update = strconv.AppendUint(nil, l.Fresh, 10)
	result.Reply, _ = json.Marshal(l)
	text := string(request.Data)
	if d, err := time.ParseDuration(text); err == nil {
		select {
		case <-time.After(d):
		case <-ctx.Done():
			return primary.Result{Reply: []byte("told to stop")}
		}
	} else if data, ok := strings.CutPrefix(text, "call "); ok {
		result.Call = &primary.Call{Group: "other", Data: []byte(data), Memo: result.Reply, Timeout: 20 * time.Second, Subject: strings.TrimPrefix(request.Subject, "/")}
	} else if text == "large" {
		result.Reply = make([]byte, uic.MaxMessage)
	}
	return result
}

func (c *chain) Update(update []byte) {
	c.Number, _ = strconv.ParseUint(string(update), 10, 64)
	c.Count++
}

func (c *chain) Read([]byte) []byte         { return fmt.Append(nil, c.Count) }
func (c *chain) Refuse(cause error) []byte  { return []byte(cause.Error()) }
func (c *chain) Snapshot(w io.Writer) error { return json.NewEncoder(w).Encode(c) }
func (c *chain) Restore(r io.Reader) error  { return json.NewDecoder(r).Decode(c) }

type group struct {
	*uictest.Group[*primary.Replica]
	t          *testing.T
	client     *uic.Client
	executions atomic.Int64
	last       link
}

func start(t *testing.T, cfg primary.Config, options ...uictest.Option) *group {
	g := &group{t: t}
	g.Group = uictest.StartWith(t, 3, func(member uic.Config) (*primary.Replica, error) {
		cfg.Config = member
		return primary.Start(cfg, func() primary.Service { return &chain{host: member.Name, executions: &g.executions} })
	}, options...)
	g.Network().SetDelay(100*time.Microsecond, 0)
	g.client = g.Client()
	time.Sleep(time.Second)
	return g
}

func (g *group) submit(text string) *uic.Call {
	call, err := g.client.Submit(g.t.Context(), uic.Message{Data: []byte(text)})
	require.NoError(g.t, err)
	return call
}

// await checks that the reply follows from the one before.
func (g *group) await(call *uic.Call) link {
	g.t.Helper()
	ctx, cancel := context.WithTimeout(g.t.Context(), 10*time.Minute)
	defer cancel()
	confirm, err := call.Await(ctx)
	require.NoError(g.t, err)
	before := g.last
	require.NoError(g.t, json.Unmarshal(confirm.Reply, &g.last), string(confirm.Reply))
	require.Equal(g.t, before.Fresh, g.last.Old)
	require.Equal(g.t, before.Count+1, g.last.Count)
	return g.last
}

func (g *group) ask(text string) link { g.t.Helper(); return g.await(g.submit(text)) }

// agree checks that every replica has the last update.
func (g *group) agree() {
	for _, name := range g.Names() {
		confirm, err := g.Replica(name).Read(g.t.Context(), nil)
		require.NoError(g.t, err)
		assert.Equal(g.t, strconv.Itoa(g.last.Count), string(confirm.Reply))
		require.NoError(g.t, g.Replica(name).Inspect(g.t.Context(), func(s primary.Service, _ uic.Order) {
			c, _ := s.(*chain)
			assert.Equal(g.t, g.last.Fresh, c.Number)
		}))
	}
}

func TestOneReplicaExecutesEachRequest(t *testing.T) {
	for rotate, shares := range map[bool][]int{false: {300, 0, 0}, true: {100, 100, 100}} {
		synctest.Test(t, func(t *testing.T) {
			g := start(t, primary.Config{Rotate: rotate})
			calls, hosts := make([]*uic.Call, 300), map[string]int{}
			for i := range calls {
				calls[i] = g.submit("")
			}
			for _, call := range calls {
				hosts[g.await(call).Host]++
			}
			assert.ElementsMatch(t, shares, []int{hosts["a"], hosts["b"], hosts["c"]})
			assert.EqualValues(t, 300, g.executions.Load())
			g.agree()
			order := g.Replica("a").Member().Status().Order
			time.Sleep(10 * time.Second)
			assert.Equal(t, order, g.Replica("a").Member().Status().Order, "an idle group's log grows")
		})
	}
}

func TestANewPrimaryServesWithin100ms(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t, primary.Config{})
		for range 5 {
			old := g.ask("").Host
			assert.Equal(t, primary.Status{Primary: old}, g.Replica(old).Status())
			g.Crash(old)
			crashed := time.Now()
			assert.NotEqual(t, old, g.ask("").Host)
			assert.Less(t, time.Since(crashed), 100*time.Millisecond)
			g.Restart(old)
			time.Sleep(3 * time.Second)
		}
		g.agree()
	})
}

func TestNeitherASlowExecuteNorASlowNetworkDeposes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t, primary.Config{})
		host := g.ask("3s").Host
		g.Network().SetDelay(50*time.Millisecond, 0)
		time.Sleep(5 * time.Second)
		assert.Equal(t, host, g.ask("3s").Host)
		assert.EqualValues(t, 2, g.executions.Load())
	})
}

func TestADeposedPrimaryDiscardsWhatItRanAhead(t *testing.T) {
	for _, away := range []time.Duration{time.Second, 10 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			g := start(t, primary.Config{})
			old := g.ask("").Host
			calls := []*uic.Call{g.submit("10ms"), g.submit(""), g.submit(""), g.submit("2s")}
			time.Sleep(5 * time.Millisecond)
			g.Partition([]string{old})
			time.AfterFunc(away, g.Heal)
			for _, call := range calls {
				require.NotEqual(t, old, g.await(call).Host)
			}
			require.EqualValues(t, 1+2*len(calls), g.executions.Load(), "it has not run ahead")
			time.Sleep(away + 5*time.Second)
			g.agree()
			for g.ask("").Host != old {
				require.NoError(t, g.Replica(g.last.Host).Stop())
			}
		})
	}
}

func TestOpenRequestsOutlastStateTransferAndAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t, primary.Config{}, uictest.Durable(t))
		for range 10 {
			g.ask("")
		}
		call := g.submit("3s")
		time.Sleep(100 * time.Millisecond)
		g.Restart("late")
		assert.Equal(t, 1, g.Replica("late").Status().Open)
		g.Restart("a", "b", "c", "late")
		g.await(call)
		assert.EqualValues(t, 12, g.executions.Load(), "a replayed request was executed")
		g.agree()
	})
}

func TestAResultThatIsTooLargeIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t, primary.Config{})
		confirm, err := g.Replica("b").Request(t.Context(), uic.Message{Data: []byte("large")})
		require.NoError(t, err)
		assert.Contains(t, string(confirm.Reply), "too large")
		g.ask("")
	})
}

func TestAReplicaCannotRequestUnderTheRecordsSubject(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, err := start(t, primary.Config{}).Replica("b").Request(t.Context(), uic.Message{Subject: "/urgc/primary"})
		assert.ErrorIs(t, err, uic.ErrNotSent)
		assert.ErrorIs(t, err, uic.ErrSubject)
	})
}

func TestAFullQueueRefusesAndDropsNothing(t *testing.T) {
	if testing.Short() {
		t.Skip("65,536 requests are slow under the race detector")
	}
	synctest.Test(t, func(t *testing.T) {
		r := uictest.StartWith(t, 1, func(member uic.Config) (*primary.Replica, error) {
			return primary.Start(primary.Config{Config: member}, func() primary.Service { return &chain{executions: new(atomic.Int64)} })
		}).Replica("a")
		for range 1 << 16 {
			_, err := r.Member().Submit(t.Context(), uic.Message{Data: []byte("1m")})
			require.NoError(t, err)
		}
		confirm, err := r.Request(t.Context(), uic.Message{})
		require.NoError(t, err)
		assert.Contains(t, string(confirm.Reply), "try again later")
		assert.Equal(t, 1<<16, r.Status().Open)
	})
}

func TestAClientCannotForgeARecord(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t, primary.Config{})
		later := uic.Message{Subject: "/urgc/primary", Data: []byte("\x7f12345678\x00\x00\x00\x00\x00")}
		call, err := g.client.Submit(t.Context(), later)
		require.NoError(t, err)
		g.await(call)
		_, _ = g.Replica("a").Member().Request(t.Context(), later) // it may stop first
		assert.ErrorIs(t, g.Replica("a").Wait(), uic.ErrTooOld, "a member's record from a later release")
	})
}

func TestBadSettingsAreRefused(t *testing.T) {
	one := &chain{}
	for want, c := range map[string]struct {
		cfg        primary.Config
		newService func() primary.Service
	}{
		"no service":       {},
		"patience":         {cfg: primary.Config{Patience: -1}},
		"Early":            {cfg: primary.Config{Config: uic.Config{Early: true}}},
		"same value twice": {newService: func() primary.Service { return one }},
		"name":             {newService: func() primary.Service { return &chain{} }},
	} {
		err := primary.Serve(t.Context(), c.cfg, c.newService)
		assert.ErrorIs(t, err, uic.ErrConfig)
		assert.ErrorContains(t, err, want)
	}
}

// calling starts two groups, of which the first calls the second.
func calling(t *testing.T) (caller, callee *group) {
	callee = start(t, primary.Config{})
	return start(t, primary.Config{Dial: func(ctx context.Context, _ string) (*uic.Client, error) {
		cfg := callee.ClientConfig("caller")
		return uic.Dial(ctx, cfg)
	}}), callee
}

func TestACallIsExecutedOnceThoughItsPrimaryDies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, callee := calling(t)
		for i, crashAfter := range []time.Duration{0, 250 * time.Microsecond, 450 * time.Microsecond, time.Millisecond, time.Second} {
			old := g.ask("").Host
			call := g.submit("call 3s")
			time.Sleep(crashAfter)
			g.Crash(old)
			got := g.await(call)
			assert.NotEqual(t, old, got.Host)
			require.NoError(t, json.Unmarshal([]byte(got.Answer), &callee.last), got.Answer)
			assert.Equal(t, i+1, callee.last.Count)
			g.Restart(old)
			time.Sleep(time.Second)
		}
		assert.EqualValues(t, 5, callee.executions.Load())
		callee.agree()
		g.agree()
	})
}

func TestACallWaitsOutTheEndOfItsSession(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, callee := calling(t)
		g.ask("call ")
		callee.Partition([]string{"caller"})
		call := g.submit("call ")
		time.Sleep(15 * time.Second)
		callee.Heal()
		assert.Contains(t, g.await(call).Answer, `"Count":2`)
	})
}

func TestACallThatFailsSaysWhetherItMayHaveBeenExecuted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, callee := calling(t)
		call, err := g.client.Submit(t.Context(), uic.Message{Subject: "/no-slash", Data: []byte("call ")})
		require.NoError(t, err)
		assert.Equal(t, "not sent", g.await(call).Answer)
		callee.Crash(callee.Names()...)
		assert.Equal(t, "outcome unknown", g.ask("call ").Answer)
		assert.Equal(t, "outcome unknown", start(t, primary.Config{}).ask("call ").Answer)
	})
}
