package paper

import (
	"fmt"
	"time"

	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/test/sim"
	"github.com/urgc/urgc/internal/wire"
)

// backlog is the pending messages that the parallel decisions work off.
const backlog = 640

func parallel(Options) experiment {
	drain := func(s setup, h int) (t *trial, took time.Duration, err error) {
		s.h = h
		if t, err = newTrial(s); err != nil {
			return nil, 0, err
		}
		start := t.Now()
		t.onConfirm = func() { took = t.Now() - start }
		for range backlog {
			t.send()
		}
		err = t.await("work off the backlog", t.allDone)
		return t, took, err
	}
	hTimes := claim{"paper: h", func(h float64) float64 { return h }}
	e := experiment{
		name: "parallel", x: column{name: "h", label: "messages in one decision, h", log: true},
		columns: []column{
			{name: "times_fewer_packets", label: "times fewer control packets than h = 1", log: true, claim: hTimes},
			{name: "times_faster", label: "times faster than h = 1", log: true, claim: hTimes},
			{name: "packets"}, {name: "time_us"}, {name: "filtered"},
		},
	}
	for _, net := range networks {
		e.series = append(e.series, series{net, string(noFault), []float64{1, 2, 4, 8, 16, 32}, func(s setup, h float64) ([]float64, error) {
			one, oneTook, err := drain(s, 1)
			if err != nil {
				return nil, err
			}
			many, took, err := drain(s, int(h))
			if err != nil {
				return nil, err
			}
			filtered := 0.0
			if many.mesh != nil {
				filtered = float64(many.mesh.Totals().Filtered)
			}
			return []float64{ratio(one.packets, many.packets), ratio(oneTook, took), float64(many.packets), micros(took), filtered}, nil
		}})
	}
	return e
}

func rounds(Options) experiment {
	e := experiment{
		name: "rounds", x: column{name: "f", label: "failed coordinators, f"},
		columns: []column{
			{name: "rounds", label: "rounds until every member delivers", claim: claim{"paper: 2f+2", func(f float64) float64 { return 2*f + 2 }}},
			{name: "time_ms", label: "time until every member delivers, ms"},
			{name: "messages"},
		},
	}
	fs := []float64{0, 1, 2, 3, 4}
	for _, net := range networks {
		e.series = append(e.series,
			series{net, "dead beforehand", fs, func(s setup, f float64) ([]float64, error) { return orderOne(s, int(f), 0) }},
			series{net, "each dies as it decides", fs, func(s setup, f float64) ([]float64, error) { return orderOne(s, 0, int(f)) }})
	}
	return e
}

// orderOne orders one message in a quiet group. Its rounds are the longest chain
// of datagrams in which each was sent after the one before had arrived.
func orderOne(s setup, dead, dying int) ([]float64, error) {
	t, err := newTrial(s)
	if err != nil {
		return nil, err
	}
	sender := t.coordinator(t.Founders - 1)
	for range dead {
		t.coordinator(0).Crash()
	}
	t.OnFrame = func(from, to *sim.Node, frame []byte) bool {
		if dying > 0 && from.Alive() && from != sender && wire.KindOf(frame) == wire.KindDecision {
			dying--
			from.Crash()
		}
		return from.Alive() && t.count(from, to, frame)
	}
	reached, chain := map[*sim.Node]int{}, map[*byte]int{}
	t.tap.onSend = func(from *sim.Node, datagram []byte) { chain[&datagram[0]] = reached[from] + 1 }
	t.tap.onArrive = func(to *sim.Node, datagram []byte) { reached[to] = max(reached[to], chain[&datagram[0]]) }
	var result [3]float64
	start := t.Now()
	t.OnDeliver = func(n *sim.Node, _ *check.Delivery) {
		result = [...]float64{max(result[0], float64(reached[n])), ratio(t.Now()-start, time.Millisecond), float64(t.plain + t.extra)}
	}
	sender.Send(payloadBytes)
	if err := t.await("order one message", t.allDone); err != nil {
		return nil, err
	}
	if dying > 0 {
		return nil, fmt.Errorf("seed %d: the message was ordered before the last %d coordinators could fail", s.seed, dying)
	}
	return result[:], nil
}

func subrun(o Options) experiment {
	e := experiment{
		name: "subrun", x: column{name: "background", label: "background load, packets per node and slot"},
		columns: []column{
			{name: "median_us", label: "median subrun, µs"},
			{name: "longest_us", label: "longest subrun, µs", fold: most},
			{name: "mean_us"}, {name: "bound_us"}, {name: "deflected_percent"}, {name: "filtered_percent"},
		},
	}
	for _, hop := range []time.Duration{paperHop, fiberHop} {
		e.series = append(e.series, series{mesh, hop.String() + " a hop", []float64{0, 0.05, 0.1, 0.15}, func(s setup, background float64) ([]float64, error) {
			s.hop = hop
			t, err := newTrial(s)
			if err != nil {
				return nil, err
			}
			// The other nodes first have to learn their routes.
			t.mesh.Background = background
			t.send()
			t.Run(2500 * paperSlot)
			t.decidedAt = nil
			before := t.mesh.Totals()
			if err := t.play(workload{messages: o.Messages / 10, fault: noFault}); err != nil {
				return nil, err
			}
			times, after := t.subruns(), t.mesh.Totals()
			return []float64{
				micros(times[len(times)/2]), micros(times[len(times)-1]), micros(mean(times)),
				2 * micros(hop) * float64(t.mesh.Switch.Grid.HopLimit()),
				100 * ratio(after.Deflected-before.Deflected, after.Forwarded-before.Forwarded),
				100 * ratio(after.Filtered-before.Filtered, after.Offered-before.Offered),
			}, nil
		}})
	}
	return e
}

func sizes(o Options) experiment {
	e := experiment{
		name: "sizes", x: column{name: "h"},
		columns: []column{{name: "frame_bytes"}, {name: "datagram_bytes"}, {name: "encrypted_bytes"}},
	}
	for _, control := range []struct {
		name string
		kind wire.Kind
	}{{"request", wire.KindRequest}, {"decision", wire.KindDecision}, {"hold", wire.KindHold}} {
		e.series = append(e.series, series{lan, control.name, []float64{1, 16}, func(s setup, h float64) ([]float64, error) {
			s.h = int(h)
			frame, plain, err := largest(s, control.kind, o.Messages)
			if err != nil {
				return nil, err
			}
			s.encrypted = true
			_, sealed, err := largest(s, control.kind, o.Messages)
			return []float64{float64(frame), float64(plain), float64(sealed)}, err
		}})
	}
	return e
}

// largest returns the sizes of the largest frame of a kind, and of its datagram.
func largest(s setup, kind wire.Kind, messages int) (frame, datagram int, err error) {
	t, err := newTrial(s)
	if err != nil {
		return 0, 0, err
	}
	var queued []bool // whether each frame that awaits its datagram is of the kind
	t.OnFrame = func(_, _ *sim.Node, f []byte) bool {
		if queued = append(queued, wire.KindOf(f) == kind); wire.KindOf(f) == kind {
			frame = max(frame, len(f))
		}
		return true
	}
	t.tap.onSend = func(_ *sim.Node, d []byte) {
		if queued[0] {
			datagram = max(datagram, len(d))
		}
		queued = queued[1:]
	}
	for range messages {
		t.send()
	}
	err = t.await("order every message", t.allDone)
	return frame, datagram, err
}
