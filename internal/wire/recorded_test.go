package wire_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"go/ast"
	"go/constant"
	"go/parser"
	"go/token"
	"go/types"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// Each file in testdata/recorded is what one release sends. This one is the
// present code's, and a release keeps a copy under its own version.
const latest = "testdata/recorded/latest.jsonl"

var record = flag.Bool("record", false, "write "+latest+" anew")

// recording is one line of such a file.
type recording struct {
	Type    string // the Go type that decodes it
	Kind    string `json:",omitempty"` // the name of its first byte
	Meaning json.RawMessage
	Bytes   []byte
	// Only a frame has datagrams. The rest travel inside frames.
	Sealed, Insecure [][]byte `json:",omitempty"`
}

const (
	recordedSender wire.MemberID = 7
	recordedGroup  wire.GroupID  = 0x0102030405060708
)

var recordedKey = &[32]byte{1, 2, 3}

// subjectMessage gives a message's record, which has no type of its own, a decoder.
type subjectMessage struct{ Subject, Data string }

func (m *subjectMessage) Decode(stream []byte) error {
	kind, head, end, err := wire.RecordHeader(stream)
	if err != nil || end != len(stream) {
		return wire.ErrMalformed
	}
	subject, data := []byte(nil), stream[head:]
	switch kind {
	case wire.RecordSubject:
		subject, data, err = wire.SplitSubject(data)
	case wire.RecordEarly:
		subject, data, err = wire.SplitEarly(data)
	default:
	}
	*m = subjectMessage{string(subject), string(data)}
	return err
}

// kinds reads the source for the constants of a type, so that none can be forgotten.
func kinds(t *testing.T) map[string]map[string]byte {
	paths, err := filepath.Glob("*.go")
	require.NoError(t, err)
	set := token.NewFileSet()
	var files []*ast.File
	for _, path := range paths {
		if !strings.HasSuffix(path, "_test.go") {
			file, err := parser.ParseFile(set, path, nil, 0)
			require.NoError(t, err)
			files = append(files, file)
		}
	}
	// Imports fail, but these constants need none.
	pkg, _ := (&types.Config{Error: func(error) {}}).Check("wire", set, files, nil)
	all := map[string]map[string]byte{"wire.Kind": {}, "wire.OpKind": {}, "wire.NoteKind": {}, "wire.GroupOpKind": {}}
	for _, name := range pkg.Scope().Names() {
		if c, ok := pkg.Scope().Lookup(name).(*types.Const); ok && c.Exported() && all[c.Type().String()] != nil {
			value, _ := constant.Uint64Val(c.Val())
			all[c.Type().String()][name] = byte(value)
		}
	}
	return all
}

func recordedLink(self wire.MemberID, key *[32]byte, send func([]transport.Packet)) *link.Link {
	return link.New(link.Config{Key: key, Cluster: "urgc", Self: self, Run: 9, Counter: 4000, MaxDatagram: link.MinDatagram, Send: send})
}

func datagrams(key *[32]byte, frame []byte) (all [][]byte) {
	l := recordedLink(recordedSender, key, func(packets []transport.Packet) {
		for _, p := range packets {
			for d := range p.Datagrams {
				all = append(all, bytes.Clone(d))
			}
		}
	})
	l.Send(wire.Everyone, recordedGroup, frame, nil)
	l.Flush()
	return all
}

func recordAnew(t *testing.T, kinds map[string]map[string]byte) {
	var out bytes.Buffer
	add := func(f frame, encoded []byte, family string) {
		meaning, err := json.Marshal(f)
		require.NoError(t, err)
		r := recording{Type: reflect.TypeOf(f).Elem().Name(), Meaning: meaning, Bytes: encoded}
		for name, value := range kinds[family] {
			if value == encoded[0] {
				r.Kind = name
			}
		}
		if family == "wire.Kind" {
			r.Sealed, r.Insecure = datagrams(recordedKey, encoded), datagrams(nil, encoded)
		}
		require.NoError(t, json.NewEncoder(&out).Encode(r))
	}
	inParts := &wire.Data{Seq: 1, Payload: bytes.Repeat([]byte("p"), link.MinDatagram)}
	for _, f := range append(samples(), inParts) {
		family := "wire.Kind"
		if _, ok := f.(*wire.Checkpoint); ok {
			family = ""
		}
		add(f, encode(f), family)
	}
	for _, kind := range slices.Sorted(maps.Values(kinds["wire.OpKind"])) {
		op := sampleOps[1]
		op.Kind = wire.OpKind(kind)
		if i := slices.IndexFunc(sampleOps, func(own wire.Op) bool { return own.Kind == op.Kind }); i >= 0 {
			op = sampleOps[i]
		}
		add(&op, bodyOf(t, op.AppendHead(nil), op.Data), "wire.OpKind")
	}
	for _, kind := range slices.Sorted(maps.Values(kinds["wire.NoteKind"])) {
		note := sampleNote
		note.Kind = wire.NoteKind(kind)
		add(&note, bodyOf(t, note.AppendHead(nil), note.Data), "wire.NoteKind")
	}
	for _, kind := range slices.Sorted(maps.Values(kinds["wire.GroupOpKind"])) {
		op := wire.GroupOp{Kind: wire.GroupOpKind(kind), View: 3, Features: 1<<63 | 1, Caller: 9, Names: []string{"a", "b"}}
		add(&op, groupBody(t, &op), "wire.GroupOpKind")
	}
	refusable := sampleOps[0]
	refusable.Refusable = true
	add(&refusable, bodyOf(t, refusable.AppendHead(nil), refusable.Data), "")
	add(&subjectMessage{"", "hi"}, wire.AppendMessage(nil, []byte("hi")), "")
	add(&subjectMessage{"/a", "hi"}, wire.AppendSubjectMessage(nil, "/a", []byte("hi")), "")
	add(&subjectMessage{"", "hi"}, wire.AppendEarlyMessage(nil, "", []byte("hi")), "")
	add(&subjectMessage{"/a", "hi"}, wire.AppendEarlyMessage(nil, "/a", []byte("hi")), "")
	require.NoError(t, os.MkdirAll(filepath.Dir(latest), 0o750))
	require.NoError(t, os.WriteFile(latest, out.Bytes(), 0o600))
}

func TestRecordedDatagrams(t *testing.T) {
	kinds, values := kinds(t), map[string]byte{}
	for family, names := range kinds {
		require.NotEmpty(t, names, family)
		maps.Copy(values, names)
	}
	if *record {
		recordAnew(t, kinds)
	}
	paths, err := filepath.Glob(filepath.Join(filepath.Dir(latest), "*.jsonl"))
	require.NoError(t, err)
	uncovered := maps.Clone(values)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		for line := range bytes.Lines(text) {
			var r recording
			require.NoError(t, json.Unmarshal(line, &r))
			if filepath.ToSlash(path) == latest {
				delete(uncovered, r.Kind)
			}
			t.Run(fmt.Sprint(filepath.Base(path), " ", r.Type, " ", r.Kind), func(t *testing.T) {
				if r.Kind != "" {
					assert.Equal(t, r.Bytes[0], values[r.Kind], "the kind's number")
				}
				r.checkMeaning(t)
				r.checkOpens(t, recordedKey, r.Sealed)
				r.checkOpens(t, nil, r.Insecure)
			})
		}
	}
	assert.Empty(t, uncovered, "these kinds are not recorded: give each one a line in samples(), and run scripts/record")
}

// checkMeaning requires a field that has been added since to decode as zero.
func (r *recording) checkMeaning(t *testing.T) {
	all := append(blanks(), &wire.Op{}, &wire.Note{}, &wire.GroupOp{}, &subjectMessage{})
	i := slices.IndexFunc(all, func(f frame) bool { return reflect.TypeOf(f).Elem().Name() == r.Type })
	require.GreaterOrEqual(t, i, 0, "no decoder")
	got, want := all[i], reflect.New(reflect.TypeOf(all[i]).Elem()).Interface()
	meaning := json.NewDecoder(bytes.NewReader(r.Meaning))
	meaning.DisallowUnknownFields()
	require.NoError(t, meaning.Decode(want))
	require.NoError(t, got.Decode(r.Bytes))
	assert.Equal(t, want, got)
}

func (r *recording) checkOpens(t *testing.T, key *[32]byte, datagrams [][]byte) {
	if len(datagrams) == 0 {
		return
	}
	l := recordedLink(recordedSender+1, key, func([]transport.Packet) {})
	var got link.Frame
	for _, d := range datagrams {
		got, _ = l.Open(0, netip.MustParseAddrPort("192.0.2.1:7778"), d)
	}
	assert.Zero(t, l.Drops())
	// The link keeps these two for itself.
	if kind := wire.KindOf(r.Bytes); kind != wire.KindBeacon && kind != wire.KindPart {
		assert.Equal(t, link.Frame{From: recordedSender, Group: recordedGroup, Bytes: r.Bytes}, got)
	}
}
