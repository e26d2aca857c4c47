package builtin

import (
	"iter"
	"maps"

	"github.com/urgc/urgc/internal/wire"
)

// ByCall holds what a machine keeps for each of some calls, so that it finds that again
// when a call is cancelled or its session ends. The zero value is empty.
type ByCall[V any] struct {
	sessions map[wire.SessionID]map[wire.Seq]V
}

// Put adds an item.
func (b *ByCall[V]) Put(id CallID, v V) {
	if b.sessions == nil {
		b.sessions = map[wire.SessionID]map[wire.Seq]V{}
	}
	if b.sessions[id.Session] == nil {
		b.sessions[id.Session] = map[wire.Seq]V{}
	}
	b.sessions[id.Session][id.Seq] = v
}

// Get returns a call's item.
func (b *ByCall[V]) Get(id CallID) (v V, ok bool) {
	v, ok = b.sessions[id.Session][id.Seq]
	return v, ok
}

// Delete removes a call's item, if it has one.
func (b *ByCall[V]) Delete(id CallID) { delete(b.sessions[id.Session], id.Seq) }

// End removes a session, and returns its items in no particular order.
func (b *ByCall[V]) End(session wire.SessionID) iter.Seq[V] {
	items := b.sessions[session]
	delete(b.sessions, session)
	return maps.Values(items)
}
