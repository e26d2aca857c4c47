//go:build linux

package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/urgc/urgc/bench/internal/crowd"
)

const (
	jobStream, jobSubject = "J", "j"
	// ackEvery is the most messages that one confirmation of a fast batch covers.
	ackEvery = "256"
	// longestRun is the most jobs that one acknowledgement covers.
	longestRun = 256
	purgeEvery = 100 * time.Millisecond
)

// purging is left to the first client.
var purging sync.Once

// natsJobs publishes to a stream in one endless fast batch, whose messages are
// confirmed together. It pulls jobs in batches, and does not wait for its acknowledgements.
// The stream has no limit, so it keeps each job until that is acknowledged. Each connection
// goes straight to the leader.
type natsJobs struct {
	publisher, worker *nats.Conn
	stream            jetstream.Stream
	batch             string // begins each reply subject
	sent              uint64
}

func dialJetStreamJobs(ctx context.Context, setup crowd.Setup, board *crowd.Board) (_ crowd.JobClient, err error) {
	admin, err := connectTo(setup.Addrs[0])
	if err != nil {
		return nil, err
	}
	defer admin.Conn().Close()
	var leader netip.Addr
	if err := eventually("make the work queue", func() (err error) {
		leader, err = makeWorkQueue(ctx, admin, setup)
		return err
	}); err != nil {
		return nil, err
	}
	publisher, errPublisher := connectTo(leader)
	worker, errWorker := connectTo(leader)
	if err := errors.Join(errPublisher, errWorker); err != nil {
		return nil, err
	}
	c := &natsJobs{publisher: publisher.Conn(), worker: worker.Conn(), batch: newInbox() + "." + newInbox()}
	if c.stream, err = publisher.Stream(ctx, jobStream); err != nil {
		return nil, err
	}
	if _, err := c.publisher.Subscribe(c.batch+".>", func(m *nats.Msg) {
		var answer struct{ Type string }
		if json.Unmarshal(m.Data, &answer) != nil || answer.Type != "ack" {
			board.Fail(fmt.Errorf("the batch has ended: %s", m.Data))
		}
	}); err != nil {
		return nil, err
	}
	consumer, err := worker.Consumer(ctx, jobStream, jobStream)
	if err != nil {
		return nil, err
	}
	purging.Do(func() { go func() { board.Fail(purge(ctx, c.stream, consumer)) }() })
	return c, c.work(setup, board)
}

// work asks for more jobs whenever it has done a quarter of what it may hold.
func (c *natsJobs) work(setup crowd.Setup, board *crowd.Board) error {
	inbox, quarter, done := newInbox(), max(1, setup.Depth/4), 0
	pull := func(jobs int) error {
		return c.worker.PublishRequest("$JS.API.CONSUMER.MSG.NEXT."+jobStream+"."+jobStream, inbox, []byte(strconv.Itoa(jobs)))
	}
	sub, err := c.worker.Subscribe(inbox, func(m *nats.Msg) {
		if m.Reply == "" {
			board.Fail(fmt.Errorf("a pull has ended: %v", m.Header))
			return
		}
		done++
		held, _, err := m.Sub.Pending() // This job is among them.
		if !acksRuns(setup) || held <= 1 || done%longestRun == 0 {
			err = errors.Join(err, m.Respond(nil))
		}
		if done%quarter == 0 {
			err = errors.Join(err, pull(quarter))
		}
		if err != nil {
			board.Fail(err)
		}
		board.Done(m.Data)
	})
	if err != nil {
		return err
	}
	return errors.Join(sub.SetPendingLimits(-1, -1), pull(setup.Depth))
}

// acksRuns says that one acknowledgement covers all earlier jobs, much as urgc's workers
// report runs. Among several workers it would cover the others' jobs too.
func acksRuns(setup crowd.Setup) bool { return setup.Clients == 1 }

// purge drops the jobs that are acknowledged. A stream with the work queue policy does
// that by itself, but with another Raft proposal for each job.
func purge(ctx context.Context, stream jetstream.Stream, consumer jetstream.Consumer) error {
	for ; ; time.Sleep(purgeEvery) {
		info, err := consumer.Info(ctx)
		if err == nil && info.AckFloor.Stream > 0 {
			err = stream.Purge(ctx, jetstream.WithPurgeSequence(info.AckFloor.Stream+1))
		}
		if err != nil {
			return fmt.Errorf("purge the queue: %w", err)
		}
	}
}

func connectTo(addr netip.Addr) (jetstream.JetStream, error) {
	conn, err := connect(addr)
	if err != nil {
		return nil, err
	}
	return jetstream.New(conn)
}

// makeWorkQueue returns the leader of the stream, once that leads the consumer too.
func makeWorkQueue(ctx context.Context, js jetstream.JetStream, setup crowd.Setup) (leader netip.Addr, err error) {
	ctx, cancel := context.WithTimeout(ctx, 4*askAgain)
	defer cancel()
	config := jetstream.StreamConfig{
		Name: jobStream, Subjects: []string{jobSubject}, AllowBatchPublish: true,
		Replicas: min(len(setup.Addrs), maxReplicas), Storage: jetstream.MemoryStorage,
	}
	if setup.Durable {
		config.Storage = jetstream.FileStorage
	}
	stream, err := js.CreateStream(ctx, config)
	if err != nil {
		return leader, err
	}
	acks := jetstream.AckExplicitPolicy
	if acksRuns(setup) {
		acks = jetstream.AckAllPolicy
	}
	consumer, err := stream.CreateConsumer(ctx, jetstream.ConsumerConfig{
		Durable: jobStream, AckPolicy: acks, AckWait: 5 * time.Minute, MaxAckPending: setup.Clients * setup.Depth,
	})
	if err != nil {
		return leader, err
	}
	leader, errStream := leaderOf(stream.CachedInfo().Cluster, setup)
	dealer, errConsumer := leaderOf(consumer.CachedInfo().Cluster, setup)
	if err := errors.Join(errStream, errConsumer); err != nil || dealer == leader {
		return leader, err
	}
	move := fmt.Appendf(nil, `{"placement":{"preferred":%q}}`, stream.CachedInfo().Cluster.Leader)
	_, err = js.Conn().RequestWithContext(ctx, "$JS.API.CONSUMER.LEADER.STEPDOWN."+jobStream+"."+jobStream, move)
	time.Sleep(askAgain / 10) // A request during the election would not be answered.
	return leader, errors.Join(err, errors.New("another server leads the consumer"))
}

func leaderOf(cluster *jetstream.ClusterInfo, setup crowd.Setup) (netip.Addr, error) {
	if cluster == nil || len(cluster.Replicas) != min(len(setup.Addrs), maxReplicas)-1 {
		return netip.Addr{}, errors.New("it lacks a replica")
	}
	i, err := strconv.Atoi(strings.TrimPrefix(cluster.Leader, "m"))
	return setup.Addrs[i], err
}

func (c *natsJobs) Submit(_ context.Context, data []byte) (crowd.Call, error) {
	operation := ".1.$FI" // append
	if c.sent++; c.sent == 1 {
		operation = ".0.$FI" // start
	}
	// The inbox's last part names the batch.
	return nil, c.publisher.PublishRequest(jobSubject, c.batch+"."+ackEvery+".fail."+strconv.FormatUint(c.sent, 10)+operation, data)
}

func (c *natsJobs) Depth(ctx context.Context) (int, error) {
	info, err := c.stream.Info(ctx)
	if err != nil {
		return 0, err
	}
	return int(info.State.Msgs), nil
}

func (c *natsJobs) Close() error {
	c.publisher.Close()
	c.worker.Close()
	return nil
}
