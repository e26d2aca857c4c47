//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/urgc/urgc/bench/internal/worker"
)

const (
	natsPort, routePort = 4222, 6222
	streamName          = "S"
	// A member publishes packs, and an outside client single messages.
	packSubject, singleSubject = "p", "m"
	maxReplicas                = 5 // JetStream's own limit
	// A stream drops its oldest messages beyond these. On disk, so does urgc.
	keptInMemory, keptOnDisk = 128 << 20, 1 << 30
	// askAgain is short because a request made before there is a leader is
	// never answered.
	askAgain = 500 * time.Millisecond
)

// jetStream is a NATS server with a replica of one stream, and in the same
// process a client that publishes to the stream and consumes it.
type jetStream struct {
	server *server.Server
	js     nats.JetStreamContext
	packer *packer
	sink   *worker.Sink
	epochs epochs
}

func openJetStream(setup worker.Setup, sink *worker.Sink) (worker.Member, error) {
	j := &jetStream{packer: newPacker(setup, sink), sink: sink}
	var err error
	if j.server, err = startNATS(setup); err != nil {
		return nil, err
	}
	conn, err := nats.Connect("", nats.InProcessServer(j.server), nats.NoReconnect(), nats.Timeout(startUp),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { sink.Fail(err) }))
	if err != nil {
		return nil, err
	}
	if j.js, err = conn.JetStream(nats.MaxWait(askAgain), nats.PublishAsyncMaxPending(1<<20),
		nats.PublishAsyncErrHandler(func(_ nats.JetStream, _ *nats.Msg, err error) { sink.Fail(err) })); err != nil {
		return nil, err
	}
	var stream *nats.StreamInfo
	if err := eventually("make the stream", func() (err error) {
		stream, err = j.findStream(setup)
		return err
	}); err != nil {
		return nil, err
	}
	local := stream.Cluster.Leader == j.server.Name() ||
		slices.ContainsFunc(stream.Cluster.Replicas, func(p *nats.PeerInfo) bool { return p.Name == j.server.Name() })
	if err := eventually("make a consumer", func() error { return j.consume(local) }); err != nil {
		return nil, err
	}
	go func() { sink.Fail(j.packer.pump(j.publish)) }()
	return j, nil
}

func startNATS(setup worker.Setup) (*server.Server, error) {
	host := setup.Addrs[setup.Index].String()
	options := &server.Options{
		ServerName: fmt.Sprintf("m%02d", setup.Index), Host: host, Port: natsPort, NoSigs: true, NoLog: true,
		MaxPayload: 8 << 20, MaxPending: 256 << 20,
		JetStream: true, StoreDir: setup.OwnDir(), SyncAlways: setup.DataDir != "",
		JetStreamMaxMemory: 2 * keptInMemory, JetStreamMaxStore: 2 * keptOnDisk,
		// The payloads are random, so compression would only cost time.
		Cluster: server.ClusterOpts{
			Name: "bench", Host: host, Port: routePort, PoolSize: 1,
			Compression: server.CompressionOpts{Mode: server.CompressionOff},
		},
	}
	if options.StoreDir == "" {
		// Even a stream in memory has its definition in files.
		if err := hideDirs("/dev/shm"); err != nil {
			return nil, err
		}
		options.StoreDir = "/dev/shm"
	}
	for _, addr := range setup.Addrs {
		options.Routes = append(options.Routes, &url.URL{Scheme: "nats", Host: netip.AddrPortFrom(addr, routePort).String()})
	}
	s, err := server.NewServer(options)
	if err != nil {
		return nil, err
	}
	if s.Start(); !s.ReadyForConnections(startUp) {
		return nil, errors.New("the NATS server did not start")
	}
	// Each pair of servers has one route for the system's account and one for ours.
	return s, eventually("join the cluster", func() error {
		if have, want := s.NumRoutes(), 2*(len(setup.Addrs)-1); have < want {
			return fmt.Errorf("%d of %d routes are up", have, want)
		}
		return nil
	})
}

// findStream has the first member make the stream, and the others wait for it.
func (j *jetStream) findStream(setup worker.Setup) (stream *nats.StreamInfo, err error) {
	config := &nats.StreamConfig{
		Name: streamName, Subjects: []string{packSubject, singleSubject},
		Replicas: min(len(setup.Addrs), maxReplicas), Storage: nats.MemoryStorage, MaxBytes: keptInMemory,
	}
	if setup.DataDir != "" {
		config.Storage, config.MaxBytes = nats.FileStorage, keptOnDisk
	}
	if setup.Index == 0 {
		stream, err = j.js.AddStream(config)
	} else {
		stream, err = j.js.StreamInfo(streamName)
	}
	if err == nil && (stream.Cluster == nil || stream.Cluster.Leader == "" || len(stream.Cluster.Replicas) != config.Replicas-1) {
		err = errors.New("it lacks a leader or a replica")
	}
	return stream, err
}

// consume starts an ordered consumer, which pushes and takes no acknowledgements.
// JetStream places it on any replica, and on another than the local one it would
// send everything over the network a second time.
func (j *jetStream) consume(local bool) error {
	sub, err := j.js.Subscribe("", j.deliver, nats.BindStream(streamName), nats.OrderedConsumer())
	if err != nil {
		return err
	}
	info, err := sub.ConsumerInfo()
	if err == nil && local && (info.Cluster == nil || info.Cluster.Leader != j.server.Name()) {
		err = errors.New("it was placed on another server")
	}
	if err != nil {
		return errors.Join(err, sub.Unsubscribe())
	}
	return sub.SetPendingLimits(-1, -1) // The consumer's flow control bounds them.
}

func (j *jetStream) deliver(m *nats.Msg) {
	j.epochs.delivering()
	if m.Subject == packSubject {
		j.packer.deliver(m.Data)
	} else {
		j.sink.Deliver(m.Data)
	}
}

// publish can reuse the pack at once, because a publication is never retried.
func (j *jetStream) publish(pack []byte) error {
	defer j.packer.buffers.put(pack)
	_, err := j.js.PublishAsync(packSubject, pack, nats.RetryAttempts(0))
	return err
}

func (j *jetStream) Send(_ context.Context, data []byte) error {
	j.packer.add(data)
	return nil
}

func (j *jetStream) State() worker.State {
	const account = server.DEFAULT_GLOBAL_ACCOUNT
	if status := j.server.Raftz(&server.RaftzOptions{AccountFilter: account}); status != nil {
		// A work queue adds two Raft groups to the stream's, each with a term of its own.
		var terms uint64
		for _, group := range (*status)[account] {
			terms += group.Term
		}
		j.epochs.led(terms)
	}
	return worker.State{
		// Until this server has heard of the leader's subscription, it refuses to publish.
		Ready:  j.server.GlobalAccount().SubscriptionInterest(packSubject),
		Leader: j.server.JetStreamIsStreamLeader(account, streamName), Epoch: j.epochs.count.Load(),
	}
}
