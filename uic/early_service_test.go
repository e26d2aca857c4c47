package uic_test

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

// census counts each text on arrival, which commutes, and again at its place.
type census struct{ Arrived, Ordered map[string]int }

func newCensus() *census { return &census{map[string]int{}, map[string]int{}} }

func (s *census) Apply(ind uic.Indication, _ func(uic.Order, []byte)) {
	switch ind.Kind {
	case uic.KindMessage:
		s.Arrived[string(ind.Data)]++
	case uic.KindOrdered:
		s.Ordered[string(ind.Data)]++
	default:
	}
}

func (s *census) Snapshot(w io.Writer) error {
	if !maps.Equal(s.Arrived, s.Ordered) {
		panic("a snapshot holds more than the log")
	}
	return json.NewEncoder(w).Encode(s)
}

func (s *census) Restore(r io.Reader) error {
	clear(s.Arrived)
	clear(s.Ordered)
	return json.NewDecoder(r).Decode(s)
}

// censusGroup is five replicas that have opted in.
type censusGroup struct {
	*uictest.Group[*uic.Replica]
	t      *testing.T
	states map[string]*census
}

func eachCensusGroup(t *testing.T, test func(*testing.T, censusGroup)) {
	for _, mode := range []string{"memory", "durable"} {
		t.Run(mode, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				options := []uictest.Option{optIn}
				if mode == "durable" {
					options = append(options, uictest.Durable(t), small)
				}
				g := censusGroup{t: t, states: map[string]*census{}}
				g.Group = uictest.Start(t, 5, func(name string) uic.Service {
					g.states[name] = newCensus()
					return g.states[name]
				}, options...)
				test(t, g)
			})
		})
	}
}

func (g censusGroup) send(name, text string) {
	_, err := g.Replica(name).Member().Submit(g.t.Context(), uic.Message{Data: []byte(text), Early: true})
	require.NoError(g.t, err)
}

// await waits until exactly these texts have arrived at each replica, and those are ordered.
func (g censusGroup) await(arrived, ordered map[string]int, names ...string) {
	g.t.Helper()
	for _, name := range names {
		require.EventuallyWithT(g.t, func(c *assert.CollectT) {
			assert.NoError(c, g.Replica(name).Inspect(g.t.Context(), func(uic.Order) {
				assert.Equal(c, &census{arrived, ordered}, g.states[name])
			}))
		}, patience, 50*time.Millisecond, "at %s", name)
	}
}

func TestAServiceLosesWhatItAloneHasHad(t *testing.T) {
	eachCensusGroup(t, func(t *testing.T, g censusGroup) {
		kept := map[string]int{"kept": 1}
		g.send("a", "kept")
		g.await(kept, kept, g.Names()...)

		g.Partition([]string{"a", "b"})
		g.send("a", "lost")
		g.await(map[string]int{"kept": 1, "lost": 1}, kept, "b")
		g.Crash("a")
		time.Sleep(10 * time.Second)
		g.Heal()
		g.await(kept, kept, "b", "c", "d", "e")
		g.send("b", "more")
		kept["more"] = 1
		g.await(kept, kept, "b", "c", "d", "e")
	})
}

func TestAServiceRestartsAmidEarlyTraffic(t *testing.T) {
	eachCensusGroup(t, func(t *testing.T, g censusGroup) {
		g.Network().SetDelay(5*time.Millisecond, 0)
		want := map[string]int{}
		for i := range 120 {
			switch i {
			case 40:
				g.Crash("e")
			case 50:
				g.Restart("e")
			}
			text := fmt.Sprintf("%12000d", i%7)
			g.send(g.Names()[i%3], text)
			want[text]++
			time.Sleep(4 * time.Millisecond)
		}
		g.await(want, want, g.Names()...)
	})
}
