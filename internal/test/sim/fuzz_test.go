package sim

import (
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/wire"
)

// fuzzed is two durable members that have every feature on, and an early message on its way.
func fuzzed(t testing.TB) *World {
	o := upToDateOnDisks(2)
	o.Member.Early, o.Member.HistoryBytes, o.NoProbes = true, 64<<10, true
	w := New(o)
	require.True(t, w.RunUntil(finishWithin, func() bool { return w.Nodes[0].SendEarly(8) }))
	return w
}

// endure lets time pass, whatever the checker thinks of the events. Only work without end fails.
func endure(t *testing.T, w *World, d wire.Time) {
	for end := w.now + d; w.now < end; w.err = nil {
		w.Run(end - w.now)
		require.NotRegexp(t, "took no time|a storm of", fmt.Sprint(w.err))
	}
}

// FuzzDurableGroup slips in a frame and a record, and then has a joiner take up the checkpoint.
// Whoever holds the key is trusted, so they may break agreement; they must not crash or hang anyone.
func FuzzDurableGroup(f *testing.F) {
	w, kinds := fuzzed(f), map[wire.Kind]bool{}
	w.OnFrame = func(_, _ *Node, frame []byte) bool {
		if !kinds[wire.KindOf(frame)] {
			kinds[wire.KindOf(frame)] = true
			f.Add(frame, []byte{})
		}
		return true
	}
	w.Nodes[0].Barrier()
	w.Run(10 * ms)
	w.Start(2)
	w.Run(2000 * ms)
	require.True(f, kinds[wire.KindVouch] && kinds[wire.KindPoll] && kinds[wire.KindCheck] && kinds[wire.KindCopy])
	f.Add((&wire.Limit{Rate: 1}).Append(nil), []byte{})
	f.Add((&wire.Witness{Source: w.Nodes[0].ID, Vouch: wire.Vouch{UpTo: 9, Sum: 1}}).Append(nil), []byte{})
	found := (&site.Input{Op: site.OpFound, Site: 1, Top: true}).Append(nil)
	join := (&jobs.Join{Queue: "q", Pattern: "/q", Window: 1}).Append(nil)
	for _, records := range [][]byte{
		wire.AppendEarlyMessage(nil, "/q", []byte("early")),
		(&wire.Once{Subject: []byte("/q")}).Append(nil),
		(&wire.GroupOp{Kind: wire.GroupAbsent, View: 1, Names: []string{Host(0).Name()}}).Append(nil),
		(&wire.Reading{Time: 1}).Append(nil),
		(&jobs.Command{Verb: jobs.Retry, Queue: "q"}).Append(nil),
		append(wire.AppendRecordHeader(nil, wire.RecordTree, len(found)), found...),
		slices.Concat(
			(&wire.Op{Kind: wire.OpOpen, Nonce: 1, Name: "c", Ticks: 9}).AppendHead(nil),
			(&wire.Op{Kind: jobs.OpJoin, Session: 1, Seq: 1, Data: join}).AppendHead(nil), join,
			wire.AppendSubjectMessage(nil, "/q", nil),
		),
	} {
		f.Add([]byte{}, records)
	}

	f.Fuzz(func(t *testing.T, frame, records []byte) {
		w := fuzzed(t)
		a, b := w.Nodes[0], w.Nodes[1]
		if a.Entity.Receive(w.now, b.ID, a.Entity.Group(), frame); len(records) != 0 {
			b.app.outbox = append(b.app.outbox, records)
			b.wakeBy(w.now)
		}
		endure(t, w, 5*ms)
		w.Start(2)
		endure(t, w, 50*ms)
	})
}
