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
)

// Config is what a member would be given.
type Config struct {
	Name, Cluster string
	Keys          [][32]byte // none in insecure mode
	Network       udp.Config
	Seeds         []seed.Seed
	// Wait is how long the doctor goes on after it has last heard a new one.
	Wait time.Duration
}

// peer is another doctor.
type peer struct {
	probe   // its latest
	addr    netip.AddrPort
	sameKey bool
	trusted bool   // it has our key, and has heard this very run
	heard   report // by us
	told    report // by it, of us
	answer  bool   // a probe of its own has come since our last
}

type exam struct {
	Config
	self      id
	transport transport.Transport
	site      udp.Site

	mu      sync.Mutex
	peers   []*peer
	newAt   time.Time
	round   int
	seeds   []netip.AddrPort
	seedErr error
	sendErr error

	// Running members are heard through a link that takes no part.
	link        *link.Link
	members     []netip.AddrPort // whose datagrams open
	strangers   []netip.AddrPort // who answer a knock with one that does not
	memberSpoke bool             // by multicast
}

// Run examines the network until Wait has passed or ctx ends.
func Run(ctx context.Context, cfg Config) []Finding {
	t, err := udp.Open(cfg.Network)
	if err != nil {
		return []Finding{{Problem, "interface", err.Error(), "Correct that and run the doctor again. It cannot share a --listen port with a running member."}}
	}
	return examine(ctx, cfg, t, t.Site(), net.DefaultResolver.LookupNetIP)
}

func examine(ctx context.Context, cfg Config, t transport.Transport, site udp.Site, lookup seed.Lookup) []Finding {
	e := &exam{Config: cfg, self: id(rand.Uint32()), transport: t, site: site, newAt: time.Now()}
	own := t.Info().Addr
	e.link = link.New(link.Config{
		Key: e.key(), Cluster: cfg.Cluster, Self: wire.MemberID(rand.Uint64() | 1), Run: rand.Uint32(), Counter: rand.Uint64(),
		MaxDatagram: t.Info().MaxDatagram, Send: e.send,
	})
	if len(cfg.Keys) != 0 {
		e.link.SetKeys(cfg.Keys)
	}
	ctx, cancel := context.WithCancel(ctx)
	var workers sync.WaitGroup
	var serveErr error
	workers.Go(func() { serveErr = t.Serve(e.handle) })
	workers.Go(func() {
		seed.Watch(ctx, cfg.Seeds, own.Addr(), lookup, func(addrs []netip.AddrPort, err error) {
			e.mu.Lock()
			defer e.mu.Unlock()
			e.seeds, e.seedErr = slices.DeleteFunc(addrs, func(a netip.AddrPort) bool { return a == own }), err
		})
	})
	for ticks := time.Tick(probeEvery); ctx.Err() == nil && e.sendRound(); {
		<-ticks
	}
	cancel()
	closeErr := t.Close()
	workers.Wait()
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
	if err := e.transport.Send(packets); err != nil {
		e.sendErr = err
	}
}

// sendRound reports whether to go on.
func (e *exam) sendRound() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	mine := probe{
		from: e.self, maxDatagram: e.transport.Info().MaxDatagram, version: link.Version,
		insecure: len(e.Keys) == 0, name: e.Name, cluster: e.Cluster,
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
	for _, addr := range e.seeds {
		packets = append(packets, transport.Packet{Addr: addr, Data: small})
		e.link.Knock(addr)
	}
	for _, p := range e.peers {
		if p.trusted || p.answer {
			packets = append(packets, transport.Packet{Addr: p.addr, Data: small})
		}
		if p.answer = false; p.trusted && p.told.unicast {
			// A size that the path refuses is a finding, not a failure to send.
			_ = e.transport.Send(e.sizedProbes(p, small))
		}
	}
	e.send(packets)
	e.link.Flush()
	e.round++
	return time.Since(e.newAt) < e.Wait
}

// sizedProbes closes in on the largest datagram that reaches a peer. It keeps no
// upper bound but the interface's, so a lost probe misleads no later round.
func (e *exam) sizedProbes(p *peer, small []byte) (packets []transport.Packet) {
	most, passed := e.transport.Info().MaxDatagram, max(p.told.largest, probeSize)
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
				e.onOther(packet, datagram)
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
	if packet.Addr != p.addr {
		return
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
			p.trusted = p.trusted || p.sameKey
			p.told = report{r.of, p.told.multicast || r.multicast, p.told.unicast || r.unicast, max(p.told.largest, r.largest)}
		}
	}
}

// onOther takes what may be a member's datagram, or another doctor's knock.
func (e *exam) onOther(packet transport.Packet, datagram []byte) {
	before := e.link.Drops()
	e.link.Open(0, packet.Addr, datagram)
	after, list := e.link.Drops(), &e.members
	if after.Replayed = before.Replayed; after.Malformed != before.Malformed || after.Oversized != before.Oversized {
		return
	} else if after != before {
		list = &e.strangers
	} else {
		e.memberSpoke = e.memberSpoke || packet.Group
	}
	if len(*list) < wire.MaxMembers && !slices.Contains(*list, packet.Addr) {
		*list = append(*list, packet.Addr)
	}
}
