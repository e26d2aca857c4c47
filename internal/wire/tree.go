package wire

const (
	// RecordTree is an input of the group's site, which package site reads. It takes no
	// order number. On a pipe it is a record of a tunnel.
	RecordTree RecordKind = 9
	// TunnelMark begins each record that goes up a tunnel. It is no OpKind.
	TunnelMark = 0xF0
	// MaxTree bounds a site's state in a checkpoint.
	MaxTree = 1 << 30
)
