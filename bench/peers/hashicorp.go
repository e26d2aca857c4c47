//go:build linux

package main

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/urgc/urgc/bench/internal/worker"
)

// trailingPacks stay in the log behind a snapshot, for a follower that lags.
const trailingPacks = 16 << 10

// hashicorp takes messages only at the leader, as the library does. Each entry
// is a pack.
type hashicorp struct {
	raft   *raft.Raft
	packer *packer
	epochs epochs
}

func openHashicorp(setup worker.Setup, sink *worker.Sink) (worker.Member, error) {
	self := raftAddr(setup.Addrs[setup.Index])
	transport, err := raft.NewTCPTransportWithConfig(self, nil, &raft.NetworkTransportConfig{
		MaxPool: 3, MaxRPCsInFlight: 8, Timeout: 10 * time.Second, Logger: hclog.NewNullLogger(),
	})
	if err != nil {
		return nil, err
	}
	var group raft.Configuration
	for _, addr := range setup.Addrs {
		conn, err := dial(addr)
		if err != nil {
			return nil, err
		}
		conn.Close()
		group.Servers = append(group.Servers, raft.Server{
			ID: raft.ServerID(raftAddr(addr)), Address: raft.ServerAddress(raftAddr(addr)),
		})
	}

	config := raft.DefaultConfig()
	config.LocalID, config.Logger = raft.ServerID(self), hclog.NewNullLogger()
	// An append of 64 packs is 4 MiB. Followers learn of the last commit only
	// after CommitTimeout, so that is the least that the library allows.
	config.BatchApplyCh, config.MaxAppendEntries, config.CommitTimeout = true, 64, time.Millisecond
	config.TrailingLogs = trailingPacks
	if t := setup.Timeout; t > 0 {
		config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = t, t, t
	}
	snapshots := raft.NewInmemSnapshotStore()
	store, stable, err := openStores(setup.OwnDir())
	if err != nil {
		return nil, err
	}
	if err := raft.BootstrapCluster(config, store, stable, snapshots, transport, group); err != nil {
		return nil, err
	}
	h := &hashicorp{packer: newPacker(setup, sink)}
	if h.raft, err = raft.NewRaft(config, fsm{h, sink}, store, stable, snapshots, transport); err != nil {
		return nil, err
	}
	h.raft.RegisterObserver(raft.NewObserver(nil, false, h.observe))
	if setup.Index == 0 {
		err = campaign(h.raft)
	}
	go func() { sink.Fail(h.packer.pump(h.apply)) }()
	return h, err
}

// openStores gives the library its log: in memory if dir is empty.
func openStores(dir string) (raft.LogStore, raft.StableStore, error) {
	if dir == "" {
		store := raft.NewInmemStore()
		return store, store, nil
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, nil, err
	}
	stable, err := raftboltdb.NewBoltStore(filepath.Join(dir, "raft.db"))
	if err != nil {
		return nil, nil, err
	}
	w, err := openWAL(dir, walSegment)
	return &syncedLog{InmemStore: raft.NewInmemStore(), wal: w}, stable, err
}

// syncedLog writes etcd/raft's log, which syncs once for a batch where Bolt syncs twice.
// Bolt keeps only the term and the vote.
type syncedLog struct {
	*raft.InmemStore
	wal *wal
}

func (s *syncedLog) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

func (s *syncedLog) StoreLogs(entries []*raft.Log) error {
	var batch pb.Message
	for _, entry := range entries {
		batch.Entries = append(batch.Entries, &pb.Entry{Term: &entry.Term, Index: &entry.Index, Data: entry.Data})
	}
	first, err := s.FirstIndex()
	if err == nil {
		err = s.wal.save([]*pb.Message{&batch}, max(first, 1)-1)
	}
	if err != nil {
		return err
	}
	return s.InmemStore.StoreLogs(entries)
}

// observe is a filter that lets nothing through, since filters are called at once.
func (h *hashicorp) observe(o *raft.Observation) bool {
	if seen, ok := o.Data.(raft.LeaderObservation); ok && seen.LeaderID != "" && h.epochs.led(o.Raft.CurrentTerm()) {
		h.packer.writeOff()
	}
	return false
}

// campaign saves each run the wait for the first election. The library has no
// call for that, but looks for its leader at once when the timeout shrinks.
func campaign(r *raft.Raft) error {
	wanted := r.ReloadableConfig()
	longer := wanted
	longer.HeartbeatTimeout, longer.ElectionTimeout = 2*wanted.HeartbeatTimeout, 2*wanted.ElectionTimeout
	return errors.Join(r.ReloadConfig(longer), r.ReloadConfig(wanted))
}

func (h *hashicorp) Send(_ context.Context, data []byte) error {
	if h.raft.State() != raft.Leader {
		return worker.ErrRefused
	}
	h.packer.add(data)
	return nil
}

func (h *hashicorp) apply(pack []byte) error {
	// Waiting for the future would only cost time: the sink sees the outcome.
	h.raft.Apply(pack, 0)
	return nil
}

func (h *hashicorp) State() worker.State {
	leader, _ := h.raft.LeaderWithID()
	return worker.State{Ready: leader != "", Leader: h.raft.State() == raft.Leader, Epoch: h.epochs.count.Load()}
}

type fsm struct {
	member *hashicorp
	sink   *worker.Sink
}

func (f fsm) Apply(entry *raft.Log) any {
	if entry.Type == raft.LogCommand {
		f.member.epochs.delivering()
		f.member.packer.deliver(entry.Data)
	}
	return nil
}

func (f fsm) ApplyBatch(entries []*raft.Log) []any {
	for _, entry := range entries {
		f.Apply(entry)
	}
	return make([]any, len(entries))
}

// Snapshot is empty, and only lets the library trim its log.
func (fsm) Snapshot() (raft.FSMSnapshot, error) { return emptySnapshot{}, nil }

func (f fsm) Restore(io.ReadCloser) error {
	err := errors.New("fell behind the leader's log, and would skip messages by a snapshot")
	f.sink.Fail(err)
	return err
}

type emptySnapshot struct{}

func (emptySnapshot) Persist(to raft.SnapshotSink) error { return to.Close() }
func (emptySnapshot) Release()                           {}
