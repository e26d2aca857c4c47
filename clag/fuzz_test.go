package clag_test

import (
	"bytes"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

const fuzzGroup wire.GroupID = 77

// fuzzWorld is three members and a joiner, whose incarnations are 1 to 4, on a
// network with no loss and no delay.
type fuzzWorld struct {
	t      testing.TB
	now    wire.Time
	hosts  []*fuzzHost
	queue  []fuzzFrame
	heard  []fuzzFrame
	effort int
}

type fuzzFrame struct {
	from, to wire.MemberID
	group    wire.GroupID
	bytes    []byte
}

type fuzzHost struct {
	world  *fuzzWorld
	id     wire.MemberID
	entity *clag.Entity
	outbox []byte
	order  wire.Order
	asked  []clag.SnapshotID
}

func (h *fuzzHost) Send(to wire.MemberID, group wire.GroupID, head, body []byte) {
	h.Flush()
	h.world.queue = append(h.world.queue, fuzzFrame{h.id, to, group, slices.Concat(head, body)})
}

func (h *fuzzHost) Flush() {
	if h.world.effort++; h.world.effort > 100_000 {
		h.world.t.Fatal("one step does not end")
	}
}

func (h *fuzzHost) Outbox() (records []byte) {
	records, h.outbox = h.outbox, nil
	return records
}

func (*fuzzHost) Room() bool { return true }

func (*fuzzHost) BeginJoin(wire.Order, bool) io.Writer { return io.Discard }

func (h *fuzzHost) Deliver(e *clag.Event) {
	if h.order = e.Order; e.Kind == clag.EventSnapshot {
		h.asked = append(h.asked, e.Snapshot)
	}
}

func (h *fuzzHost) DeliverRow(r *clag.Row) { r.Each(h.Deliver) }

type fuzzSnapshot struct{ *bytes.Reader }

func (fuzzSnapshot) Close() error { return nil }

func (w *fuzzWorld) start(name string) {
	h := &fuzzHost{world: w, id: wire.MemberID(len(w.hosts) + 1)}
	h.entity = clag.New(w.now, clag.Config{
		Self: wire.Member{ID: h.id, Name: name}, Founders: []string{"a", "b", "c"}, NewGroup: fuzzGroup,
		HasState: true, MaxFrame: 463, ReceiveBuffer: 64 << 10, HistoryBytes: 64 << 10, K: 2,
	}, h)
	w.hosts = append(w.hosts, h)
}

// run steps everyone and carries their frames, with a pause before each round.
func (w *fuzzWorld) run(rounds int, pause time.Duration) {
	for range rounds {
		w.now += pause
		frames := w.queue
		w.queue, w.heard = nil, append(w.heard, frames...)
		for _, h := range w.hosts {
			for _, f := range frames {
				if w.effort = 0; f.from != h.id && (f.to == h.id || f.to == wire.Everyone) {
					h.entity.Receive(w.now, f.from, f.group, f.bytes)
				}
			}
			h.entity.Step(w.now)
			h.entity.Status(w.now)
			for _, id := range h.asked {
				h.entity.ProvideSnapshot(id, fuzzSnapshot{bytes.NewReader(make([]byte, 600))})
			}
			h.asked = nil
		}
	}
}

func (w *fuzzWorld) talk() {
	for _, h := range w.hosts {
		h.outbox = wire.AppendMessage(wire.AppendMessage(h.outbox, []byte("hi")), make([]byte, 500))
	}
}

// newFuzzWorld has a group at work, and a joiner that has just started.
func newFuzzWorld(t testing.TB) *fuzzWorld {
	w := &fuzzWorld{t: t}
	for _, name := range []string{"a", "b", "c"} {
		w.start(name)
	}
	w.run(12, 30*time.Millisecond)
	w.talk()
	w.run(12, 100*time.Microsecond)
	require.EqualValues(t, 7, w.hosts[0].order)
	w.start("d")
	w.talk()
	return w
}

// FuzzReceive slips two frames into a running group. Whoever holds the key is
// trusted, so they may well break agreement; they must not crash or hang anyone.
func FuzzReceive(f *testing.F) {
	const rounds, pause = 32, time.Millisecond
	w := newFuzzWorld(f)
	for round := range rounds {
		seen := len(w.heard)
		w.run(1, pause)
		for _, frame := range w.heard[seen:] {
			f.Add(uint8(round), uint8(frame.from-1), frame.bytes, []byte{})
		}
	}
	entry := wire.Entry{Stamp: wire.Stamp{Index: 4, View: 1, Subrun: 9}, Cuts: []wire.Cut{{Source: 1, UpTo: 3}}}
	f.Add(uint8(0), uint8(0), entry.Append((&wire.Log{Final: 4}).AppendHeader(nil)), (&wire.Fetch{From: 1}).Append(nil))
	f.Add(uint8(1), uint8(1), (&wire.Want{Source: 1, From: 3, Mask: wire.Mask{3}}).Append(nil), (&wire.Refuse{To: 4}).Append(nil))
	// A base that gives our view's number to other members.
	alone := wire.Point{Final: wire.Stamp{Index: 50, View: 1, Subrun: 90}, View: 1, Members: []wire.Member{{ID: 1, Name: "a"}}, Frontier: []wire.Seq{9}}
	base := (&wire.Base{Point: alone, To: 1, Oldest: 40}).Append(nil)
	f.Add(uint8(0), uint8(129), base, base)

	f.Fuzz(func(t *testing.T, round, from uint8, first, second []byte) {
		w := newFuzzWorld(t)
		w.run(int(round%rounds), pause)
		for i, frame := range [][]byte{first, second} {
			// The low bits pick one of the four or a stranger, and the high bit
			// lets another process send the second frame.
			sender := 1 + wire.MemberID(int(from&127)+i*int(from>>7))%5
			w.queue = slices.Insert(w.queue, 0, fuzzFrame{sender, wire.Everyone, fuzzGroup, frame})
			w.run(1, pause)
		}
		w.talk()
		w.run(12, pause)
		w.run(8, 600*time.Millisecond)
	})
}
