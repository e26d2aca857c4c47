package wal

import (
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// Overgrown reports whether more than twice what is retained lies beyond an entry.
// Retention spares what the application has not read, so this is what bounds that.
func (l *Log) Overgrown(read wire.Index) bool {
	var unread int64
	for _, s := range slices.Backward(l.segments) {
		if s.Head.Final.Index < read {
			break
		}
		unread += s.Size
	}
	return unread/2 > l.opt.Retain
}
