package wire

// The operations of the built-in machines, which need FeatureServices. Each is
// numbered, and its Subject and Data are the machine's to read.
const (
	OpLock      OpKind = 15
	OpDecide    OpKind = 16
	OpBroadcast OpKind = 17

	firstBuiltin, lastBuiltin OpKind = 15, 22
)

// MaxBuiltin bounds the encoded state of the built-in machines.
const MaxBuiltin = 512 << 20

// Builtin reports whether operations of this kind are for a built-in machine.
func (k OpKind) Builtin() bool { return firstBuiltin <= k && k <= lastBuiltin }
