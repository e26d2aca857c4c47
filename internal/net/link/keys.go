package link

import (
	"cmp"
	"slices"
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

// readyToSeal moves on to the next session once the key of this one is spent. Receivers
// need no notice: they derive a session's key from the header of its first datagram.
func (l *Link) readyToSeal() bool {
	if l.seal.used < cmp.Or(l.cfg.SealLimit, sealLimit) && !l.seal.refused() {
		return true
	}
	next := session{l.self.id, l.self.run + 1}
	seal := newSealer(&l.keys[0], l.cfg.Cluster, next)
	if seal.refused() {
		return false
	}
	l.self, l.seal = next, seal
	return true
}

// SetKeys seals under the first key from now on, and opens with any of them. It
// is for a link that has a key already.
func (l *Link) SetKeys(keys [][32]byte) {
	if keys[0] != l.keys[0] {
		// A session has one key for ever, so receivers try others only once.
		l.self.run++
		l.seal = newSealer(&keys[0], l.cfg.Cluster, l.self)
	}
	l.keys = slices.Clone(keys)
	for _, p := range l.peers.sessions {
		// The session is kept for its replay window, should the key come back.
		p.revoked = !slices.Contains(keys, p.key)
	}
}

// authenticate opens a datagram in place, and returns its body and its session.
// The session is nil unless it is authentic.
func (l *Link) authenticate(s session, datagram []byte) (*peer, []byte) {
	if p := l.peers.find(s); p != nil {
		if body, ok := p.seal.open(datagram); ok && !p.revoked {
			return p, body
		}
		return nil, nil
	}
	if len(l.keys) > 1 {
		l.spare = append(l.spare[:0], datagram...) // a failed try wipes the datagram
	}
	for i := range max(len(l.keys), 1) {
		var key *[32]byte
		if len(l.keys) != 0 {
			key = &l.keys[i]
		}
		if i > 0 {
			copy(datagram, l.spare)
		}
		seal := newSealer(key, l.cfg.Cluster, s)
		if body, ok := seal.open(datagram); ok {
			p := l.peers.add(s, seal)
			if key != nil {
				p.key = *key
			}
			return p, body
		}
	}
	return nil, nil
}
