package wire_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

const top = 1 << 60 // the largest counter

type frame interface{ Decode([]byte) error }

// blanks returns a zero value for each decoder.
func blanks() []frame {
	return []frame{
		&wire.Data{}, &wire.Report{}, &wire.Decision{}, &wire.Hold{}, &wire.Fetch{}, &wire.Log{}, &wire.Want{}, &wire.Hello{}, &wire.Beacon{},
		&wire.Base{}, &wire.Refuse{}, &wire.Learn{}, &wire.Pull{}, &wire.Piece{}, &wire.Part{}, &wire.Checkpoint{},
		&wire.Locate{}, &wire.Roster{}, &wire.Segment{}, &wire.Check{}, &wire.Copy{}, &wire.Probe{}, &wire.ProbeAck{}, &wire.Vouch{}, &wire.Limit{},
		&wire.Poll{}, &wire.PollReply{},
		&wire.Witness{},
	}
}

func blankLike(f frame) frame {
	all := blanks()
	return all[slices.IndexFunc(all, func(b frame) bool { return fmt.Sprintf("%T", b) == fmt.Sprintf("%T", f) })]
}

// split encodes a frame's fields, and gives the bytes that run on to its end.
func split(f frame) (head, tail []byte) {
	switch f := f.(type) {
	case *wire.Data:
		return f.AppendHeader(nil), f.Payload
	case *wire.Log:
		return f.AppendHeader(nil), f.Entries
	case *wire.Piece:
		return f.AppendHeader(nil), f.Bytes
	case *wire.Copy:
		return f.AppendHeader(nil), f.Piece.Bytes
	case *wire.Segment:
		return f.AppendHeader(nil), f.Payload
	case *wire.Probe:
		return f.AppendHeader(nil), f.Padding
	case *wire.Part:
		return f.AppendHeader(nil), f.Bytes
	case interface{ Append([]byte) []byte }:
		return f.Append(nil), nil
	}
	panic("no encoder")
}

func encode(f frame) []byte {
	head, tail := split(f)
	return append(head, tail...)
}

// withFeatures copies a frame, with or without the fields that the first release lacks.
func withFeatures(f frame, present bool) frame {
	var (
		set      wire.Features
		profile  wire.Profile
		registry wire.Registry
	)
	if present {
		set = 1<<63 | 1
		profile = wire.Profile{Has: set, Common: 1, Pledged: 1, Release: "v1.2.3"}
		registry = wire.Registry{Features: set, Expected: []string{"a", "b"}, Removed: []string{"c"}, Absent: []string{"b"}, ExtraViews: -3}
	}
	other := blankLike(f)
	if other.Decode(encode(f)) != nil {
		panic("a sample is malformed")
	}
	switch m := other.(type) {
	case *wire.Fetch:
		m.Has = set
	case *wire.Hello:
		m.Has = set
	case *wire.Locate:
		m.Has = set
	case *wire.Base:
		m.Pledged = set
	case *wire.Roster:
		m.Needs = set
	case *wire.Learn:
		m.Profile = profile
	case *wire.Checkpoint:
		m.Registry = registry
	}
	return other
}

// samples are the frames of the first release, and then those that have grown since.
func samples() []frame {
	all := firstSamples()
	for _, f := range firstSamples() {
		if grown := withFeatures(f, true); !bytes.Equal(encode(grown), encode(f)) {
			all = append(all, grown)
		}
	}
	sealed := wire.Entry{
		Stamp: wire.Stamp{Index: 2, View: 1, Subrun: 5}, Parent: wire.Stamp{Index: 1, View: 1, Subrun: 4},
		Cuts: []wire.Cut{{Source: 1, UpTo: 9, Checksum: 1 << 31}}, Before: 1<<63 | 5,
	}
	all = append(all,
		&wire.Decision{Report: wire.Report{View: 1, Subrun: 6, Accepted: 5, Tip: sealed.Stamp}, Entry: sealed},
		&wire.Limit{Rate: 12_000_000},
		&wire.Poll{Nonce: 1 << 63, Round: 300},
		&wire.PollReply{Poll: wire.Poll{Nonce: 1 << 63, Round: 300}, View: 2, Accepted: 7, Tip: 900},
		&wire.Witness{Source: 7, Vouch: wire.Vouch{After: 3, UpTo: 5, Sum: 1 << 62}},
		&wire.Vouch{After: 3, UpTo: 300, Sum: 1 << 63},
		&wire.Check{Name: "a", Group: 7, Founders: 8, Lineage: []wire.GroupID{5, 6}, Order: 9, Majority: 2, Proof: wire.Proof{Index: 3, Sum: 4}, Ask: true,
			Final: wire.Stamp{Index: 3, View: 1, Subrun: 8}},
		&wire.Copy{Step: wire.CopyAsk, Stretch: wire.Stretch{Floor: 2, To: 300, Size: 1, Founding: true}, Pull: wire.Pull{Attempt: 7, Size: 900, Mask: mask(0, 3)}},
		&wire.Copy{Step: wire.CopyPiece, Piece: wire.Piece{Attempt: 7, Snapshot: 1, Total: 10, Offset: 4, Bytes: []byte("log")}},
		&wire.Beacon{Token: 1, Echo: 2, Age: 1e9, Stays: true},
		&wire.Probe{Nonce: 1<<64 - 1, Padding: make([]byte, 3)},
		&wire.Probe{Nonce: 5, Client: true, Padding: make([]byte, 3)},
		&wire.ProbeAck{Nonce: 5, Multicast: true, Largest: 9000},
	)
	return append(all, &wire.Learn{Name: "a", Announces: true, Condition: wire.Condition{
		Durable: true, MinVoters: 3, Disk: wire.DiskCondition{Bytes: 1 << 40, FirstEvent: 7, FirstEntry: 5, Damaged: true},
	}, Profile: wire.Profile{Has: 1, Release: "(devel)"}})
}

func mask(bits ...int) (m wire.Mask) {
	for _, i := range bits {
		m.Add(i)
	}
	return m
}

func sampleEntry() wire.Entry {
	return wire.Entry{
		Stamp: wire.Stamp{Index: 9, View: 2, Subrun: 300}, Parent: wire.Stamp{Index: 8, View: 1, Subrun: 77},
		Cuts:   []wire.Cut{{Source: 0, UpTo: 5}, {Source: 63, UpTo: top}},
		Change: wire.Change{Remove: 1 << 63, Add: wire.Member{ID: 1<<64 - 1, Name: "né"}, First: 3},
	}
}

func sampleReport() wire.Report {
	return wire.Report{
		View: 2, Subrun: 301, Accepted: 300, Tip: sampleEntry().Stamp, Final: sampleEntry().Parent,
		History: 7, Skip: 1<<63 | 2, Buffer: 4096, NACK: true, Zombie: true,
	}
}

func samplePoint() wire.Point {
	return wire.Point{
		Final: sampleEntry().Stamp, View: 3,
		Members: []wire.Member{{ID: 7, Name: "a"}, {ID: 5, Name: strings.Repeat("z", wire.MaxName)}}, Frontier: []wire.Seq{0, 1000},
	}
}

func firstSamples() []frame {
	entry, report := sampleEntry(), sampleReport()
	empty := wire.Report{View: 2, Subrun: 305, Accepted: 304, Tip: entry.Stamp, Leaving: true}
	return []frame{
		&wire.Data{Source: 3, Seq: top, Payload: []byte("chunk")},
		&report,
		&wire.Decision{Report: report, Heard: 5, Prompted: true, Entry: entry},
		&wire.Decision{Report: empty, Heard: 1<<64 - 1},
		&wire.Hold{Report: report, Quorum: true},
		&wire.Hold{Report: empty, Blocked: true},
		&wire.Fetch{From: 129},
		&wire.Log{Final: 8, Last: true, Entries: entry.Append(entry.Append(nil))},
		&wire.Want{Source: 3, From: 17, Mask: mask(0, 9, 255)},
		&wire.Beacon{Token: 1, Echo: 2, Ask: true, Lost: true, Sightings: []wire.Sighting{
			{ID: 3, Addr: netip.MustParseAddrPort("192.0.2.1:7")}, {ID: 4, Addr: netip.MustParseAddrPort("[2001:db8::1]:8")},
		}},
		&wire.Hello{Name: "a", Age: wire.MemberAge, Founders: 11, Follows: 12, Knows: true},
		&wire.Hello{Name: "a", Has: 7, Program: wire.ProgramObject},
		&wire.Learn{Name: "a", Announces: true, Condition: wire.Condition{HasState: true, Program: wire.ProgramPrimary}, Profile: wire.Profile{Has: 7, Release: "v1"}},
		&wire.Base{Point: samplePoint(), To: 4, Founders: 11, Oldest: 2, Supersedes: 99, Settled: true, HasState: true},
		&wire.Base{Point: samplePoint(), Donates: true},
		&wire.Refuse{To: 4, Age: 1e9},
		&wire.Learn{Name: "d", Donor: 7, Attempt: 2, View: 3, History: 9, Ready: true},
		&wire.Learn{Name: "d", WantState: true},
		&wire.Pull{Attempt: 2, Blob: wire.BlobSnapshot, Offset: 1 << 33, Size: 1394, Mask: mask(8)},
		&wire.Piece{Attempt: top, Blob: wire.BlobSnapshot, Snapshot: 6, Total: top, Offset: top - 2, Bytes: []byte("ab")},
		&wire.Piece{Attempt: 1, Pending: true, Bytes: []byte{}},
		&wire.Part{Sum: 1<<64 - 2, Number: 31, Of: 32, Bytes: []byte("p")},
		&wire.Checkpoint{Point: samplePoint(), Order: 500, Partials: [][]byte{{}, []byte("\x50hal")}},
		&wire.Checkpoint{Point: samplePoint(), Partials: [][]byte{{}, {}}, Table: wire.Table{
			Now: 9, Opened: 4, Joined: 2, Replies: true,
			Sessions: []*wire.Session{{ID: 3, Nonce: 1<<64 - 1, Name: "c", Lifetime: 45, ActiveAt: 8, Done: 7, Calls: []wire.Call{
				{Seq: 5, Request: true, Order: 490}, {Seq: 7, Order: 495, Consumer: 2},
			}}},
			Queues:   []*wire.Queue{{Name: "q", Pattern: "/a/*", Consumers: []wire.Consumer{{ID: 2, Session: 3}}}},
			Receipts: []wire.Receipt{{Key: wire.KeyHash{1, 1<<64 - 1}, Digest: 7, Order: 480}},
		}},
		&wire.Checkpoint{Point: samplePoint(), Partials: [][]byte{{}, {}}, Sum: 1<<64 - 3},
		&wire.Locate{Nonce: 1<<64 - 1},
		&wire.Roster{Nonce: 5, View: 3, Serving: true, Members: []wire.Contact{
			{Member: wire.Member{ID: 7, Name: "a"}},
			{Member: wire.Member{ID: 8, Name: "b"}, Addr: netip.MustParseAddrPort("192.0.2.1:7778")},
			{Member: wire.Member{ID: 9, Name: "c"}, Addr: netip.MustParseAddrPort("[2001:db8::1]:65535")},
		}},
		&wire.Roster{Members: []wire.Contact{{Member: wire.Member{ID: 7, Name: "a"}}}, Has: 7, On: 3, Age: 9, Lacking: []string{"b"}},
		&wire.Segment{Pipe: 1, Epoch: 2, Down: true, Serving: true, Stamp: 3, Echo: 4, Ack: 5, Held: 1 << 63, Limit: 6, Size: 1423, View: 7, Done: 8, Seq: 9, Payload: []byte("p")},
	}
}

func TestRoundTrip(t *testing.T) {
	for _, want := range samples() {
		t.Run(fmt.Sprintf("%T", want), func(t *testing.T) {
			got := blankLike(want)
			require.NoError(t, got.Decode(encode(want)))
			assert.Equal(t, want, got)

			head, tail := split(want)
			for n := range head {
				if got := blankLike(want); got.Decode(head[:n]) != nil {
					assert.ErrorIs(t, got.Decode(head[:n]), wire.ErrMalformed)
				} else {
					assert.Equal(t, withFeatures(want, false), got, "cut to %d bytes, which is not where the first release ends it", n)
				}
			}
			otherKind := encode(want)
			otherKind[0]++
			assert.ErrorIs(t, blankLike(want).Decode(otherKind), wire.ErrMalformed)
			if tail == nil {
				got, want = blankLike(want), withFeatures(want, true)
				require.NoError(t, got.Decode(append(encode(want), "a field of a later release"...)))
				assert.Equal(t, want, got)
			}
		})
	}
}

// A change that suits both encoder and decoder passes every round trip, and
// still breaks a group of two releases.
func TestFormatIsFixed(t *testing.T) {
	const report = "05 02 ad02 ac02 0902ac02 08014d 07 82808080808080808001 8020"
	for want, f := range map[string]frame{
		"01 0000000000000003 0000000000000102 6869": &wire.Data{Source: 3, Seq: 258, Payload: []byte("hi")},
		"02" + report: new(sampleReport()),
		"03" + report + "05 00 014d 01 0203 00": &wire.Decision{Report: sampleReport(), Heard: 5, Entry: wire.Entry{
			Parent: sampleEntry().Parent, Cuts: []wire.Cut{{Source: 2, UpTo: 3}},
		}},
		"04" + report + "02":             &wire.Hold{Report: sampleReport(), Blocked: true},
		"05 8101":                        &wire.Fetch{From: 129},
		"07 0000000000000003 11 02 0102": &wire.Want{Source: 3, From: 17, Mask: mask(0, 9)},
		"08 0161 05 000000000000000b 000000000000000c 01": &wire.Hello{Name: "a", Age: 5, Founders: 11, Follows: 12, Knows: true},
		"0e 0000000000000009 01 02 70":                    &wire.Part{Sum: 9, Number: 1, Of: 2, Bytes: []byte("p")},
	} {
		assert.Equal(t, strings.ReplaceAll(want, " ", ""), fmt.Sprintf("%x", encode(f)), "%T", f)
	}
}

func TestHeaderSizes(t *testing.T) {
	assert.Len(t, (&wire.Data{Seq: 1}).AppendHeader(nil), wire.DataHeader)
	assert.Len(t, (&wire.Part{}).AppendHeader(nil), wire.PartHeader)
	assert.Len(t, (&wire.Piece{Attempt: top, Total: top}).AppendHeader(nil), wire.PieceHeader)
}

func TestNonsenseIsRefused(t *testing.T) {
	decision := func(spoil func(*wire.Entry)) frame {
		d := &wire.Decision{Report: sampleReport(), Entry: sampleEntry()}
		spoil(&d.Entry)
		d.Tip = d.Entry.Stamp
		return d
	}
	base := func(spoil func(*wire.Point)) frame {
		b := &wire.Base{Point: samplePoint()}
		spoil(&b.Point)
		return b
	}
	for name, f := range map[string]frame{
		"chunk zero":          &wire.Data{Payload: []byte("x")},
		"chunk too far":       &wire.Data{Seq: top + 1, Payload: []byte("x")},
		"counter too large":   &wire.Fetch{From: top + 1},
		"accepted the future": &wire.Report{Subrun: 4, Accepted: 4},
		"decision of nothing": &wire.Decision{Report: wire.Report{View: 1, Subrun: 4}},
		"entry zero":          decision(func(e *wire.Entry) { e.Index = 0 }),
		"source twice":        decision(func(e *wire.Entry) { e.Cuts[1].Source = 0 }),
		"source too high":     decision(func(e *wire.Entry) { e.Cuts[1].Source = 64 }),
		"view zero":           base(func(p *wire.Point) { p.View = 0 }),
		"empty view":          base(func(p *wire.Point) { p.Members = nil }),
		"unsorted view":       base(func(p *wire.Point) { slices.Reverse(p.Members) }),
		"incarnation twice":   base(func(p *wire.Point) { p.Members[1].ID = 7 }),
		"incarnation zero":    base(func(p *wire.Point) { p.Members[1].ID = 0 }),
		"unprintable name":    &wire.Hello{Name: "a\nb"},
		"negative age":        &wire.Refuse{Age: -1},
		"pieces of no size":   &wire.Pull{},
		"pieces too large":    &wire.Pull{Size: 9001},
		"unknown blob":        &wire.Pull{Size: 1, Blob: 2},
		"piece past the end":  &wire.Piece{Total: 2, Offset: 1, Bytes: []byte("ab")},
		"piece that wraps":    &wire.Piece{Total: 2, Offset: 1<<64 - 1, Bytes: []byte("ab")},
		"part past the end":   &wire.Part{Number: 2, Of: 2, Bytes: []byte("p")},
		"datagram too large":  &wire.ProbeAck{Largest: 9001},
		"too many parts":      &wire.Part{Of: 33, Bytes: []byte("p")},
	} {
		assert.ErrorIs(t, blankLike(f).Decode(encode(f)), wire.ErrMalformed, name)
	}
}

func TestDecisionReusesItsStorage(t *testing.T) {
	entry := sampleEntry()
	encoded := encode(&wire.Decision{Report: sampleReport(), Entry: entry})
	var d wire.Decision
	require.NoError(t, d.Decode(encoded))

	entry.Cuts, entry.Change = entry.Cuts[:1], wire.Change{}
	encoded = encode(&wire.Decision{Report: sampleReport(), Entry: entry})
	assert.Zero(t, testing.AllocsPerRun(10, func() { _ = d.Decode(encoded) }))
	assert.Equal(t, entry, d.Entry, "nothing stays of the decision before")
}

func TestRecords(t *testing.T) {
	for _, size := range []int{0, 7, 8, 1023, 1024, wire.MaxMessage} {
		start := wire.AppendRecordHeader(nil, 15, size)
		kind, head, end, err := wire.RecordHeader(start)
		require.NoError(t, err)
		assert.Equal(t, []int{15, len(start), len(start) + size}, []int{int(kind), head, end})
		_, head, _, err = wire.RecordHeader(start[:len(start)-1])
		require.NoError(t, err)
		assert.Zero(t, head)
	}
	assert.Equal(t, "\x20hi\x00", string(wire.AppendMessage(wire.AppendMessage(nil, []byte("hi")), nil)))
	for _, bad := range [][]byte{wire.AppendRecordHeader(nil, 0, wire.MaxRecord), bytes.Repeat([]byte{0x80}, 5)} {
		_, _, _, err := wire.RecordHeader(bad)
		assert.ErrorIs(t, err, wire.ErrMalformed)
	}
}

func TestMaskAndSet(t *testing.T) {
	for i := range wire.MaxSpan {
		m := mask(i/2, i)
		assert.Equal(t, i+1, m.Span())
		m.Remove(i)
		assert.False(t, m.Has(i))
		m.Remove(i / 2)
		assert.Zero(t, m.Span())
	}
	s := wire.Only(63) | wire.Only(0) | wire.Only(5) | wire.Only(wire.NoRank)
	assert.Equal(t, []wire.Rank{0, 5, 63}, slices.Collect(s.Ranks))
	assert.Equal(t, 3, s.Len())
	assert.False(t, s.Has(wire.NoRank))
}

// requireRowMatchesItsRecords holds the quick reading of a row against the plain one.
func requireRowMatchesItsRecords(t *testing.T, stream []byte) {
	const limit = 200
	count, size := wire.CountMessages(stream, limit)
	row, at := stream[:size], 0
	for ; at < limit; count-- {
		kind, head, end, _ := wire.RecordHeader(stream[at:])
		if head == 0 || kind != wire.RecordMessage || at+end > len(stream) {
			break
		}
		var payload []byte
		payload, row = wire.NextMessage(row)
		require.Equal(t, stream[at+head:at+end], payload)
		at += end
	}
	require.Equal(t, at, size)
	require.Zero(t, count)
}

func TestARowEndsAtAnyOtherRecordOrAtItsLimit(t *testing.T) {
	var stream []byte
	for _, size := range []int{0, 0, 7, 7, 8, 8, 16, 16, 8, 100, 100, 100} {
		stream = wire.AppendMessage(stream, bytes.Repeat([]byte{byte(len(stream))}, size))
		requireRowMatchesItsRecords(t, stream[:len(stream)-1])
		requireRowMatchesItsRecords(t, wire.AppendSubjectMessage(slices.Clip(stream), "/a", nil))
	}
	count, _ := wire.CountMessages(stream, 200)
	assert.Equal(t, 11, count)
}

func FuzzDecode(f *testing.F) {
	for _, sample := range samples() {
		f.Add(encode(sample))
	}
	f.Add(new(sampleEntry()).Append(nil))
	f.Fuzz(func(t *testing.T, input []byte) {
		for i, first := range blanks() {
			if first.Decode(input) == nil {
				second := blanks()[i]
				require.NoError(t, second.Decode(encode(first)))
				require.Equal(t, first, second)
			}
		}
		var op, again wire.GroupOp
		if op.Decode(input) == nil {
			require.NoError(t, again.Decode(groupBody(t, &op)))
			require.Equal(t, op, again)
		}
		requireRowMatchesItsRecords(t, input)
		log := wire.Log{Entries: input}
		for len(log.Entries) != 0 {
			var first, second wire.Entry
			if log.Next(&first) == nil {
				require.NoError(t, (&wire.Log{Entries: first.Append(nil)}).Next(&second))
				require.Equal(t, first, second)
			}
		}
		if kind, head, end, err := wire.RecordHeader(input); err == nil && head != 0 {
			require.LessOrEqual(t, end, wire.MaxRecord)
			kind2, head2, end2, err := wire.RecordHeader(wire.AppendRecordHeader(nil, kind, end-head))
			require.NoError(t, err)
			require.Equal(t, kind, kind2)
			require.Equal(t, end-head, end2-head2)
		}
	})
}
