// Package doctor finds out why a network does or does not carry a group. Doctors
// on several hosts probe one another over the sockets that members would use.
package doctor

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/net/seed"
	"github.com/urgc/urgc/internal/net/udp"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

const (
	probeEvery = 50 * time.Millisecond
	// sizesAtOnce is how many sizes a round tries, while the path's is unknown.
	sizesAtOnce = 8
	// askEvery is how many rounds pass between questions to running members.
	askEvery = 4
	// movedAfter is how long a doctor must be silent at its address before another is used.
	movedAfter = 10 * probeEvery
)

// Config is what a member would be given.
type Config struct {
	Name, Cluster string
	Keys          [][32]byte // none in insecure mode
	// Keyless says that neither a key nor insecure mode was chosen, so keys are not judged.
	Keyless bool
	Network udp.Config
	Seeds   []seed.Seed
	// Wait is how long the doctor goes on after it has last heard a new one.
	Wait time.Duration
}

// peer is another doctor.
type peer struct {
	probe   // its latest
	addr    netip.AddrPort
	addrAt  time.Time // when it was last heard there
	addrs   addrSet   // all that it was heard at
	sameKey bool
	trusted bool   // it has our key, and has heard this very run
	heard   report // by us
	told    report // by it, of us
	answer  bool   // a probe of its own has come since our last
}

type exam struct {
	Config
	self    id
	network network

	mu        sync.Mutex
	peers     []*peer
	newAt     time.Time
	round     int
	seeds     []netip.AddrPort
	seedErr   error
	sendErr   error
	sendErrAt int      // the round
	changes   []string // of this host
	members   members
}

// Run examines the network until Wait has passed or ctx ends.
func Run(ctx context.Context, cfg Config) []Finding {
	t, err := cfg.open()
	if err != nil {
		return []Finding{{Problem, "interface", err.Error(), "Correct that and run the doctor again."}}
	}
	return examine(ctx, cfg, t, net.DefaultResolver.LookupNetIP)
}

func examine(ctx context.Context, cfg Config, t network, lookup seed.Lookup) []Finding {
	e := &exam{Config: cfg, self: id(rand.Uint32()), network: t, newAt: time.Now()}
	own := t.Info().Addr
	e.members.nonce = wire.Nonce(rand.Uint64())
	e.members.link = link.New(link.Config{
		Key: e.key(), Cluster: cfg.Cluster, Self: wire.MemberID(rand.Uint64() | 1), Run: rand.Uint32(), Counter: rand.Uint64(),
		MaxDatagram: t.Info().MaxDatagram, Send: e.send,
	})
	if len(cfg.Keys) != 0 {
		e.members.link.SetKeys(cfg.Keys)
	}
	ctx, cancel := context.WithCancel(ctx)
	var workers sync.WaitGroup
	var serveErr error
	workers.Go(func() { serveErr = t.Serve(e.handle) })
	workers.Go(func() {
		seed.Watch(ctx, cfg.Seeds, own.Addr(), lookup, func(addrs []netip.AddrPort, err error) {
			e.mu.Lock()
			defer e.mu.Unlock()
			t.Aim(addrs)
			e.seedErr = err
		})
	})
	for ticks := time.Tick(probeEvery); ctx.Err() == nil && e.sendRound(); {
		<-ticks
	}
	cancel()
	closeErr := t.Close()
	workers.Wait()
	if len(e.changes) != 0 && e.round-e.sendErrAt > askEvery {
		e.sendErr = nil // the change explains it
	}
	e.sendErr = errors.Join(e.sendErr, serveErr, closeErr)
	return e.findings()
}

func (e *exam) key() *[32]byte {
	if len(e.Keys) == 0 {
		return nil
	}
	return &e.Keys[0]
}

func (e *exam) send(packets []transport.Packet) {
	if err := e.network.Send(packets); err != nil {
		e.sendErr, e.sendErrAt = err, e.round
	}
}

// sendRound reports whether to go on.
func (e *exam) sendRound() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.followHost()
	mine := probe{
		from: e.self, maxDatagram: e.network.Info().MaxDatagram, version: link.Version,
		insecure: len(e.Keys) == 0, keyless: e.Keyless, probing: true, name: e.Name, cluster: e.Cluster,
	}
	for _, p := range e.peers {
		mine.reports = append(mine.reports, p.heard)
	}
	var key []byte
	if !mine.insecure {
		key = e.Keys[0][:]
	}
	small := mine.encode(key)
	var packets []transport.Packet
	if !e.Network.NoMulticast {
		packets = append(packets, transport.Packet{Group: true, Data: small})
	}
	// A host answers from the address that was called last, and may have several among the seeds.
	rand.Shuffle(len(e.seeds), func(i, j int) { e.seeds[i], e.seeds[j] = e.seeds[j], e.seeds[i] })
	for _, addr := range e.seeds {
		packets = append(packets, transport.Packet{Addr: addr, Data: small})
	}
	for _, p := range e.peers {
		if p.trusted || p.answer {
			packets = append(packets, transport.Packet{Addr: p.addr, Data: small})
		}
		if p.answer = false; p.trusted && p.told.unicast {
			// A size that the path refuses is a finding, not a failure to send.
			_ = e.network.Send(e.sizedProbes(p, small))
		}
	}
	e.send(packets)
	e.callMembers()
	e.round++
	return time.Since(e.newAt) < e.Wait
}

func (e *exam) callMembers() {
	called := slices.Clone(e.seeds)
	if addr, ok := e.neighbour(); ok {
		called = append(called, addr)
	}
	if e.round%askEvery == 0 {
		for _, addr := range slices.Concat(e.members.friends, e.members.working) {
			if !e.isDoctor(addr) {
				e.members.ask(addr)
			}
		}
	}
	for _, addr := range called {
		e.members.link.Knock(addr)
	}
	e.members.link.Flush()
}

func (e *exam) isDoctor(addr netip.AddrPort) bool {
	return slices.ContainsFunc(e.peers, func(p *peer) bool { return p.addrs.has(addr) })
}

// sizedProbes closes in on the largest datagram that reaches a peer. It keeps no
// upper bound but the interface's, so a lost probe misleads no later round.
func (e *exam) sizedProbes(p *peer, small []byte) (packets []transport.Packet) {
	most, passed := e.network.Info().MaxDatagram, max(p.told.largest, probeSize)
	for i := 0; i < sizesAtOnce && passed < most; i++ {
		size := most
		if i > 0 {
			// Steps of 1 to 8,192 bytes, over two rounds.
			size = min(passed+1<<(2*(i-1)+e.round%2), most)
		}
		if i == 0 || size < most {
			packets = append(packets, transport.Packet{Addr: p.addr, Data: append(slices.Clone(small), make([]byte, size-probeSize)...)})
		}
	}
	return packets
}

func (e *exam) handle(packets []transport.Packet) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, packet := range packets {
		for datagram := range packet.Datagrams {
			if p, ok := decode(datagram); !ok {
				e.members.hear(packet, datagram)
			} else if p.from != e.self {
				e.onProbe(packet, datagram, p)
			}
		}
	}
}

func (e *exam) onProbe(packet transport.Packet, datagram []byte, in probe) {
	i := slices.IndexFunc(e.peers, func(p *peer) bool { return p.from == in.from })
	if i < 0 {
		if i = len(e.peers); i == maxPeers {
			return
		}
		e.peers, e.newAt = append(e.peers, &peer{addr: packet.Addr, heard: report{of: in.from}}), time.Now()
	}
	p := e.peers[i]
	if p.addrs.add(packet.Addr); packet.Addr == p.addr || time.Since(p.addrAt) > movedAfter {
		p.addr, p.addrAt = packet.Addr, time.Now()
	}
	p.probe, p.answer = in, true
	p.sameKey = len(e.Keys) == 0 && in.insecure || slices.ContainsFunc(e.Keys, func(k [32]byte) bool { return signed(k[:], datagram) })
	if packet.Group {
		p.heard.multicast = true
	} else {
		p.heard.unicast, p.heard.largest = true, max(p.heard.largest, len(datagram))
	}
	for _, r := range in.reports {
		if r.of == e.self {
			p.trusted = p.trusted || p.sameKey || e.Keyless
			p.told = report{r.of, p.told.multicast || r.multicast, p.told.unicast || r.unicast, max(p.told.largest, r.largest)}
		}
	}
}
