//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"math"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"
	"go.uber.org/atomic"

	"github.com/urgc/urgc/bench/internal/worker"
)

const (
	electionTicks = 10
	// compactStep is the fewest entries that are worth a compaction.
	compactStep = 8
	// campaignGap keeps the survivors of a leader from splitting the vote.
	campaignGap = 2 * time.Millisecond
)

// etcd drives a RawNode from one loop. Each entry is a pack. With a disk, the
// loop goes on replicating and delivering while another goroutine syncs.
type etcd struct {
	id      uint64
	node    *raft.RawNode
	storage *raft.MemoryStorage
	links   *links
	packer  *packer
	packs   [][]byte
	tickets tickets
	// appends goes to the disk's goroutine, and is nil in memory.
	appends chan *pb.Message
	// applied is delivered here, and stable is in every live member's log.
	applied, stable uint64
	// A tuned member does not wait out the timeout for a leader whose connection has
	// closed, but campaigns when it is its turn.
	tuned bool
	turn  <-chan time.Time

	leader, compacted atomic.Uint64
	epochs            epochs
}

func openEtcd(setup worker.Setup, sink *worker.Sink) (worker.Member, error) {
	return startEtcd(setup, plain, sink)
}

func openEtcdTLS(setup worker.Setup, sink *worker.Sink) (worker.Member, error) {
	wrap, err := encrypted(setup.Key)
	if err != nil {
		return nil, err
	}
	return startEtcd(setup, wrap, sink)
}

func startEtcd(setup worker.Setup, wrap wrapper, sink *worker.Sink) (worker.Member, error) {
	e := &etcd{id: uint64(setup.Index + 1), storage: raft.NewMemoryStorage(), packer: newPacker(setup, sink)}
	e.tuned = setup.Timeout > 0
	var voters []uint64
	for i := range setup.Addrs {
		voters = append(voters, uint64(i+1))
	}
	err := e.storage.ApplySnapshot(&pb.Snapshot{Metadata: &pb.SnapshotMetadata{
		Index: new(uint64(1)), Term: new(uint64(1)), ConfState: &pb.ConfState{Voters: voters},
	}})
	if err != nil {
		return nil, err
	}
	e.compacted.Store(1)
	if e.node, err = raft.NewRawNode(&raft.Config{
		ID: e.id, Storage: e.storage, ElectionTick: electionTicks, HeartbeatTick: 1,
		MaxSizePerMsg: 1 << 20, MaxInflightMsgs: 2048, MaxCommittedSizePerReady: 64 << 20,
		CheckQuorum: true, PreVote: true, AsyncStorageWrites: true,
		Logger: &raft.DefaultLogger{Logger: log.New(io.Discard, "", 0)},
	}); err != nil {
		return nil, err
	}
	if dir := setup.OwnDir(); dir != "" {
		w, err := openWAL(dir, walSegment)
		if err != nil {
			return nil, err
		}
		e.appends = make(chan *pb.Message, linkQueue)
		go func() { sink.Fail(e.persist(w)) }()
	}
	if e.links, err = openLinks(setup, wrap, e.packer.buffers, sink); err != nil {
		return nil, err
	}
	go func() { sink.Fail(e.run(cmp.Or(setup.Timeout, time.Second) / electionTicks)) }()
	return e, nil
}

// Send holds messages back while there is no leader.
func (e *etcd) Send(_ context.Context, data []byte) error {
	e.packer.add(data)
	return nil
}

func (e *etcd) State() worker.State {
	leader := e.leader.Load()
	return worker.State{Ready: leader != raft.None, Leader: leader == e.id, Epoch: e.epochs.count.Load()}
}

func (e *etcd) run(tick time.Duration) error {
	if e.id == 1 {
		if err := e.node.Campaign(); err != nil {
			return err
		}
	}
	ticks := time.Tick(tick)
	for {
		for e.node.HasReady() {
			if err := e.handleReady(); err != nil {
				return err
			}
		}
		err := e.compact()
		if err != nil {
			return fmt.Errorf("compact the log: %w", err)
		}
		select {
		case <-ticks:
			e.node.Tick()
		case f := <-e.links.inbox:
			err = e.receive(f)
		case <-e.turn:
			if status := e.node.BasicStatus(); status.RaftState == raft.StateFollower && status.Lead == raft.None {
				err = e.node.Campaign()
			}
		case <-e.links.broke:
		case <-e.packer.ready:
		}
		for n := len(e.links.inbox); n > 0 && err == nil; n-- {
			err = e.receive(<-e.links.inbox)
		}
		if err := errors.Join(err, e.forgetDeadLeader(), e.propose()); err != nil {
			return err
		}
	}
}

func (e *etcd) forgetDeadLeader() error {
	if leader := e.leader.Load(); !e.tuned || leader == raft.None || e.links.alive(leader) || leader != e.node.BasicStatus().Lead {
		return nil
	}
	var wait time.Duration
	for id := uint64(1); id < e.id; id++ {
		if e.links.alive(id) {
			wait += campaignGap
		}
	}
	e.turn = time.After(wait)
	return e.node.ForgetLeader()
}

func (e *etcd) receive(f frame) error {
	e.stable = max(e.stable, f.stable)
	return e.step(f.Message)
}

func (e *etcd) propose() error {
	if e.node.BasicStatus().Lead == raft.None {
		return nil
	}
	if e.packs = e.packer.take(e.packs[:0]); len(e.packs) == 0 {
		return nil
	}
	entries := make([]*pb.Entry, len(e.packs))
	for i, pack := range e.packs {
		entries[i] = &pb.Entry{Data: pack}
	}
	return e.step(&pb.Message{Type: pb.MsgProp.Enum(), From: new(e.id), Entries: entries})
}

func (e *etcd) step(m *pb.Message) error {
	if m.GetType() == pb.MsgProp && e.node.BasicStatus().Lead == e.id {
		e.tickets.issue(m.Entries)
	}
	if err := e.node.Step(m); err != nil && !errors.Is(err, raft.ErrProposalDropped) {
		return err
	}
	return nil
}

func (e *etcd) handleReady() error {
	ready := e.node.Ready()
	e.tickets.redeem(ready.Messages)
	if ready.SoftState != nil || !raft.IsEmptyHardState(ready.HardState) {
		status := e.node.BasicStatus()
		if e.leader.Store(status.Lead); status.Lead != raft.None && e.epochs.led(status.GetTerm()) {
			e.packer.writeOff()
		}
	}
	if !raft.IsEmptySnap(ready.Snapshot) {
		return errors.New("fell behind the leader's log, and would skip messages by a snapshot")
	}
	for _, m := range ready.Messages {
		var err error
		switch to := m.GetTo(); {
		case to == raft.LocalApplyThread:
			err = e.apply(m)
		case to == raft.LocalAppendThread && e.appends != nil:
			e.appends <- m
		case to == raft.LocalAppendThread:
			err = errors.Join(e.storage.Append(m.Entries), e.respond(m))
		default:
			e.send(m)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (e *etcd) send(m *pb.Message) {
	if to := m.GetTo(); !e.links.send(frame{m, e.stable}) {
		e.node.ReportUnreachable(to)
	}
}

// respond passes on what had to wait for a request to the log or the sink.
func (e *etcd) respond(request *pb.Message) error {
	for _, m := range request.Responses {
		if m.GetTo() != e.id {
			e.send(m)
		} else if err := e.step(m); err != nil {
			return err
		}
	}
	return nil
}

func (e *etcd) apply(m *pb.Message) error {
	for _, entry := range m.Entries {
		if len(entry.Data) > 0 {
			e.epochs.delivering()
			e.packer.deliver(entry.Data)
		}
		e.applied = entry.GetIndex()
	}
	return e.respond(m)
}

// persist syncs once for all that queued during the last sync, and only then
// lets the acknowledgements and votes go.
func (e *etcd) persist(w *wal) error {
	var batch []*pb.Message
	for {
		batch = append(batch[:0], <-e.appends)
		for range len(e.appends) {
			batch = append(batch, <-e.appends)
		}
		if err := w.save(batch, e.compacted.Load()); err != nil {
			return err
		}
		for _, request := range batch {
			if err := e.storage.Append(request.Entries); err != nil {
				return err
			}
			for _, m := range request.Responses {
				if m.GetTo() == e.id {
					e.links.inbox <- frame{Message: m}
				} else {
					e.links.send(frame{Message: m}) // Raft makes up for a lost response.
				}
			}
		}
	}
}

// compact drops what every live member has and this one has delivered. It never
// drops more, since a snapshot would let a follower skip the messages that it is
// being timed on.
func (e *etcd) compact() error {
	first := e.compacted.Load()
	if e.applied < first+compactStep {
		return nil
	}
	if e.leader.Load() == e.id {
		stable := e.applied
		e.node.WithProgress(func(id uint64, _ raft.ProgressType, p tracker.Progress) {
			if e.links.alive(id) {
				stable = min(stable, p.Match)
			}
		})
		e.stable = max(e.stable, stable)
	}
	// The storage copies what stays, so a long log is compacted in long steps.
	upTo := min(e.applied, e.stable)
	if upTo < first+max(compactStep, (e.applied-upTo)/8) {
		return nil
	}
	dropped, err := e.storage.Entries(first+1, upTo+1, math.MaxUint64)
	if err != nil {
		return err
	}
	// A link can only hold such an entry as a duplicate, whose data is ignored.
	for _, entry := range dropped {
		e.packer.buffers.put(entry.Data)
	}
	e.compacted.Store(upTo)
	return e.storage.Compact(upTo)
}
