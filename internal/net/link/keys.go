package link

import (
	"cmp"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// MaxKeys bounds the keys that open datagrams. Each costs a try on a datagram
// from an unknown sender.
const MaxKeys = 4

// sealLimit is how many datagrams one session's key seals. RFC 9001, section 6.6, allows
// AES-GCM 2^23 packets of 64 KiB, so this is half as many, and a fourteenth of the bytes
// if all are of MaxDatagram. Fewer would fill the receivers' tables of sessions sooner.
//
// The RFC's other limit, 2^52 forgeries, takes 14 years at ten million a second. It is
// not enforced, since that could only hand a stranger a way to stop the link.
const sealLimit = 1 << 22

// keyring has the group's keys, and the session under which this process seals.
type keyring struct {
	cluster string
	tag     uint16 // of the cluster
	keys    [][32]byte
	spare   []byte

	self     session
	firstRun uint32
	seal     sealer
	limit    int // datagrams for each session
}

func newKeyring(cfg *Config) keyring {
	k := keyring{cluster: cfg.Cluster, tag: clusterTag(cfg.Cluster), self: session{cfg.Self, cfg.Run}, firstRun: cfg.Run, limit: cmp.Or(cfg.SealLimit, sealLimit)}
	if k.seal = newSealer(cfg.Key, k.cluster, k.self); cfg.Key != nil {
		k.keys = [][32]byte{*cfg.Key}
	}
	return k
}

// overhead is what a datagram adds to its frame.
func (k *keyring) overhead() int { return headerSize + groupSize + k.seal.overhead() }

// used reports whether a run is one of ours. Each change of key has taken the next.
func (k *keyring) used(run uint32) bool { return run-k.firstRun <= k.self.run-k.firstRun }

// readyToSeal moves on to the next session once the key of this one is spent. Receivers
// need no notice: they derive a session's key from the header of its first datagram.
func (k *keyring) readyToSeal() bool {
	if k.seal.used < k.limit && !k.seal.refused() {
		return true
	}
	next := session{k.self.id, k.self.run + 1}
	seal := newSealer(&k.keys[0], k.cluster, next)
	if seal.refused() {
		return false
	}
	k.self, k.seal = next, seal
	return true
}

// authenticate opens a datagram in place, and returns its body and its session.
// The session is nil unless it is authentic.
func (k *keyring) authenticate(known *peers, s session, datagram []byte) (*peer, []byte) {
	if p := known.find(s); p != nil {
		if body, ok := p.seal.open(datagram); ok && !p.revoked {
			return p, body
		}
		return nil, nil
	}
	if len(k.keys) > 1 {
		k.spare = append(k.spare[:0], datagram...) // a failed try wipes the datagram
	}
	for i := range max(len(k.keys), 1) {
		var key *[32]byte
		if len(k.keys) != 0 {
			key = &k.keys[i]
		}
		if i > 0 {
			copy(datagram, k.spare)
		}
		seal := newSealer(key, k.cluster, s)
		if body, ok := seal.open(datagram); ok {
			p := known.add(s, seal)
			if key != nil {
				p.key = *key
			}
			return p, body
		}
	}
	return nil, nil
}

func (k *keyring) set(known *peers, keys [][32]byte) {
	if keys[0] != k.keys[0] {
		// A session has one key for ever, so receivers try others only once.
		k.self.run++
		k.seal = newSealer(&keys[0], k.cluster, k.self)
	}
	k.keys = slices.Clone(keys)
	for _, p := range known.sessions {
		// The session is kept for its replay window, should the key come back.
		p.revoked = !slices.Contains(keys, p.key)
	}
}

// admit reads the clear header, and returns the counter to raise if it is bad.
func (k *keyring) admit(drops *Drops, datagram []byte) (header, *uint64) {
	switch {
	case len(datagram) > MaxDatagram:
		return header{}, &drops.Oversized
	case len(datagram) < 2 || datagram[0] != magic:
		return header{}, &drops.Malformed
	case datagram[1] != version:
		return header{}, &drops.OtherVersion
	case len(datagram) <= headerSize+groupSize+checksumSize:
		return header{}, &drops.Malformed
	}
	h := readHeader(datagram)
	switch {
	case h.cluster != k.tag:
		return h, &drops.OtherCluster
	case h.sealed != k.seal.sealed():
		return h, &drops.OtherMode
	case h.session.id == wire.Everyone || len(datagram) <= headerSize+groupSize+k.seal.overhead():
		return h, &drops.Malformed
	}
	return h, nil
}
