package link

import "slices"

// MaxKeys bounds the keys that open datagrams. Each costs a try on a datagram
// from an unknown sender.
const MaxKeys = 4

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
