package wire

import "github.com/urgc/urgc/internal/wire/codec"

// RecordGroup changes the Registry. Its body is a GroupOp.
const RecordGroup RecordKind = 4

// MaxListed bounds each list of names in a Registry.
const MaxListed = 2 * MaxMembers

// Registry is what the log says of the group itself. It is the same at every
// member, travels in the checkpoint, and is zero until a feature is on.
type Registry struct {
	Features Features // that are switched on
	Expected []string // those who joined and were not removed, the oldest first
	Removed  []string // by an operator, and not admitted since, the oldest first

	// Absent names the voters that the delivered view lacks. That view's number is
	// ExtraViews more than the voters', or less if that is negative.
	Absent     []string `json:",omitempty"`
	ExtraViews int64    `json:",omitempty"`
}

func (m *Registry) put(b []byte) []byte {
	if m.Features == 0 {
		return b
	}
	return codec.PutWord(putNames(putNames(putNames(codec.PutNumber(b, m.Features), m.Expected), m.Removed), m.Absent), uint64(m.ExtraViews))
}

func (m *Registry) read(r *reader) {
	if *m = (Registry{Features: r.features()}); m.Features != 0 {
		m.Expected, m.Removed, m.Absent, m.ExtraViews = r.names(), r.names(), r.names(), int64(r.Word())
	}
}

func putNames(b []byte, names []string) []byte {
	b = codec.PutNumber(b, uint64(len(names)))
	for _, name := range names {
		b = codec.PutBytes(b, name)
	}
	return b
}

func (r *reader) names() (names []string) {
	for range r.Count(MaxListed) {
		names = append(names, r.name())
	}
	return names
}

// GroupOpKind says what a GroupOp does, and so which of its fields count.
type GroupOpKind byte

// The operations on the registry.
const (
	GroupSwitch  GroupOpKind = iota + 1 // View, Features, Names of absent founders
	GroupRemove                         // Caller, Names
	GroupRetire                         // its sender leaves, and is not to be missed
	GroupAbsent                         // View as it is delivered, Names of the voters that have fallen silent
	GroupPresent                        // its sender is expected; like any chunk, it also ends an absence
)

// GroupOp is the body of a RecordGroup.
type GroupOp struct {
	Kind     GroupOpKind
	View     ViewNumber // it holds only in this view
	Features Features
	Caller   Nonce // as in Once
	Names    []string
}

// Append adds the whole record to a stream.
func (m *GroupOp) Append(b []byte) []byte {
	body := putNames(codec.PutWord(codec.PutNumber(codec.PutNumber([]byte{byte(m.Kind)}, m.View), m.Features), m.Caller), m.Names)
	return append(AppendRecordHeader(b, RecordGroup, len(body)), body...)
}

// Decode reads a record's body.
func (m *GroupOp) Decode(body []byte) error {
	r := openAny(body)
	*m = GroupOp{GroupOpKind(KindOf(body)), ViewNumber(r.Number()), Features(r.set()), Nonce(r.Word()), r.names()}
	if m.Kind > GroupPresent {
		return ErrUnknown
	}
	r.Require(m.Kind != 0)
	return r.Err()
}
