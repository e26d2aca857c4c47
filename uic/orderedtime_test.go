package uic_test

import (
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

// alarms answers a request, which is a duration, when that has passed.
type alarms struct {
	clock *uic.Clock
	Set   map[string]uic.Order
	Diary []string
}

func (s *alarms) UseClock(clock *uic.Clock) { s.clock = clock }

func (s *alarms) note(what string) {
	s.Diary = append(s.Diary, what+" at "+s.clock.Now().Format(time.RFC3339Nano))
}

func (s *alarms) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	s.note(ind.Kind.String())
	if after, err := time.ParseDuration(string(ind.Data)); err != nil {
		reply(ind.Order, []byte(strings.Join(s.Diary, "\n")))
	} else if err := s.clock.Set(string(ind.Data), after); err != nil {
		reply(ind.Order, []byte(err.Error()))
	} else {
		s.Set[string(ind.Data)] = ind.Order
	}
}

func (s *alarms) Expire(timer string, reply func(uic.Order, []byte)) {
	s.note("expired " + timer)
	reply(s.Set[timer], []byte(s.clock.Now().Format(time.RFC3339Nano)))
}

func (s *alarms) Snapshot(w io.Writer) error { return json.NewEncoder(w).Encode(s) }
func (s *alarms) Restore(r io.Reader) error  { return json.NewDecoder(r).Decode(s) }

func newAlarms(string) uic.Service { return &alarms{Set: map[string]uic.Order{}} }

// diary checks that all replicas have had the same events at the same times, and gives them.
func diary(t *testing.T, g *uictest.Group[*uic.Replica]) string {
	t.Helper()
	var last string
	for _, name := range g.Names() {
		confirm, err := g.Replica(name).Request(t.Context(), uic.Message{})
		require.NoError(t, err)
		require.True(t, strings.HasPrefix(string(confirm.Reply), last), "%s has\n%s\nafter\n%s", name, confirm.Reply, last)
		last = string(confirm.Reply)
	}
	return last
}

func TestATimerIsOnTimeThoughOneHostIsAYearAhead(t *testing.T) {
	uic.SkewClock(t, "a", 365*24*time.Hour)
	synctest.Test(t, func(t *testing.T) {
		var log logBuffer
		g := uictest.Start(t, 3, newAlarms, func(cfg *uic.Config) { cfg.Logger = slog.New(slog.NewTextHandler(&log, nil)) })
		client := g.Client()
		time.Sleep(1700 * time.Millisecond)
		start := time.Now()
		call, err := client.Submit(t.Context(), uic.Message{Data: []byte("20s")})
		require.NoError(t, err)
		time.Sleep(time.Second)
		g.Restart("b")
		g.Restart("c")
		confirm, err := call.Await(t.Context())
		require.NoError(t, err)
		assert.InDelta(t, 20.02, time.Since(start).Seconds(), 0.025)
		told, err := time.Parse(time.RFC3339Nano, string(confirm.Reply))
		require.NoError(t, err)
		assert.WithinDuration(t, time.Now(), told, 1100*time.Millisecond)
		assert.Equal(t, 1, strings.Count(diary(t, g), "expired"))
		assert.Equal(t, 1, strings.Count(log.String(), "check the hosts' clocks"))
		assert.Contains(t, log.String(), `clocks" member=a ahead=8760h`)
	})
}

func TestTimersOutlastAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := uictest.Start(t, 3, newAlarms, uictest.Durable(t))
		for _, text := range []string{"1s", "10s"} {
			_, err := g.Replica("a").Member().Request(t.Context(), uic.Message{Data: []byte(text)})
			require.NoError(t, err)
		}
		time.Sleep(2 * time.Second)
		before := diary(t, g)
		g.Crash(g.Names()...)
		time.Sleep(time.Hour)
		g.Restart(g.Names()...)
		after := diary(t, g)
		assert.True(t, strings.HasPrefix(after, before), "the replay gave other times")
		assert.Contains(t, after, "at "+time.Now().UTC().Format("2006-01-02T15:"))
		time.Sleep(7 * time.Second)
		assert.Equal(t, 1, strings.Count(diary(t, g), "expired"))
		time.Sleep(4 * time.Second)
		assert.Equal(t, 2, strings.Count(diary(t, g), "expired"))
	})
}

func TestAServiceWithNoClockAddsNothingToTheLog(t *testing.T) {
	withTurnstiles(t, func(t *testing.T, g *uictest.Group[*uic.Replica], _ map[string]*turnstile) {
		time.Sleep(10 * time.Second)
		assert.Equal(t, uic.Order(1), g.Replica("a").Member().Status().Order)
	})
}

func TestAServiceCanTakeUpTimeReplicaByReplica(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		timed := map[string]bool{"a": true}
		g := uictest.StartWith(t, 3, func(cfg uic.Config) (unready, error) {
			s := newAlarms("")
			if !timed[cfg.Name] {
				s = &turnstile{}
			}
			r, err := uic.Start(cfg, s)
			return unready{r}, err
		})
		require.ErrorContains(t, g.Replica("a").Replica.Ready(soonOver(t)), "a majority to run a TimedService")
		confirm, err := g.Replica("b").Request(t.Context(), uic.Message{})
		require.NoError(t, err)
		assert.Equal(t, "0", string(confirm.Reply), "it was shown readings")
		timed["b"] = true
		g.Restart("b")
		require.NoError(t, g.Replica("b").Replica.Ready(t.Context()))
		_, err = g.Replica("b").Request(t.Context(), uic.Message{Data: []byte("1s")})
		assert.NoError(t, err)
	})
}

// unready is a replica that uictest does not wait for.
type unready struct{ *uic.Replica }

func (unready) Ready(context.Context) error { return nil }

func TestTimeWaitsForTheFeature(t *testing.T) {
	uic.PlayRelease(t, wire.Supported&^wire.FeatureServices)
	synctest.Test(t, func(t *testing.T) {
		var log logBuffer
		g := uictest.StartWith(t, 3, func(cfg uic.Config) (unready, error) {
			cfg.Logger = slog.New(slog.NewTextHandler(&log, nil))
			r, err := uic.Start(cfg, newAlarms(""))
			return unready{r}, err
		})
		time.Sleep(10 * time.Second)
		assert.Equal(t, uic.Order(1), g.Replica("a").Member().Status().Order)
		assert.Contains(t, log.String(), "ordered time stands still")
	})
}

func TestATimerCannotBeSetFromOutside(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &alarms{Set: map[string]uic.Order{}}
		g := uictest.Start(t, 1, func(string) uic.Service { return s })
		require.NoError(t, g.Replica("a").Inspect(t.Context(), func(uic.Order) {
			assert.Panics(t, func() { _ = s.clock.Set("t", 0) })
		}))
		confirm, err := g.Replica("a").Request(t.Context(), uic.Message{Data: []byte(strings.Repeat("0", 255) + "1s")})
		require.NoError(t, err)
		assert.Contains(t, string(confirm.Reply), "shorten it to 255")
	})
}
