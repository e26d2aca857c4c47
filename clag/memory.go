package clag

import (
	"math"

	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// memoryStorage saves nothing, so nothing waits for it.
type memoryStorage struct {
	host     Host
	standing *standing
	chunks   *chunkLog
}

func (*memoryStorage) traits() traits { return traits{flights: 1, slackEighths: 2} }

func (*memoryStorage) condition() wire.DiskCondition { return wire.DiskCondition{} }

func (m *memoryStorage) send(to wire.MemberID, head, body []byte) {
	m.host.Send(to, m.standing.group, head, body)
}

func (m *memoryStorage) sendAhead(to wire.MemberID, frame []byte) { m.send(to, frame, nil) }

func (*memoryStorage) hasVote(wire.Vote) bool            { return true }
func (*memoryStorage) leases(wire.Subrun) bool           { return true }
func (*memoryStorage) dropChunks(*stream, wire.Seq)      {}
func (*memoryStorage) ready(wire.Time) bool              { return true }
func (*memoryStorage) hung() bool                        { return false }
func (*memoryStorage) beginStep(wire.Time) (bool, error) { return false, nil }
func (*memoryStorage) endStep(wire.Time) wire.Time       { return wire.Never }
func (*memoryStorage) mayShow(*stream, wire.Seq) bool    { return true }
func (*memoryStorage) opened() bool                      { return true }
func (m *memoryStorage) deliverable() wire.Index         { return m.chunks.ring.Last() }
func (*memoryStorage) addFinal(*wire.Entry)              {}
func (*memoryStorage) beginLog()                         {}
func (*memoryStorage) saveGroup()                        {}
func (*memoryStorage) home() wire.GroupID                { return 0 }

func (m *memoryStorage) oldest() wire.Index                                    { return m.chunks.ring.Oldest() }
func (*memoryStorage) overgrown(wire.Index) bool                               { return true }
func (*memoryStorage) trimmable() wire.Index                                   { return math.MaxUint64 }
func (*memoryStorage) withEntry(wire.Index) (*wal.Contents, bool)              { return nil, false }
func (*memoryStorage) withChunk(wire.MemberID, wire.Seq) (*wal.Contents, bool) { return nil, false }
func (*memoryStorage) pages() func(wire.Order) (*sessions.Page, wire.Order)    { return nil }

func (*memoryStorage) checkpoint(*applier) bool               { return false }
func (*memoryStorage) checkpointsLag() bool                   { return false }
func (*memoryStorage) saveSnapshot(SnapshotID, Snapshot) bool { return false }
func (*memoryStorage) beginJoin(*applier, bool) snapshotStore { return nowhere{} }
func (*memoryStorage) restorable() bool                       { return true }

// nowhere is the snapshotStore that keeps nothing.
type nowhere struct{}

func (nowhere) Write(p []byte) (int, error) { return len(p), nil }
func (nowhere) Busy() bool                  { return false }
func (nowhere) Commit()                     {}
