package link

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// Version is that of the wire format.
const Version = version

const (
	magic      = 'U'
	version    = 1
	flagSealed = 1

	headerSize   = 25
	nonceAt      = 13 // the header's last 12 bytes, run and counter, are the nonce
	groupSize    = 8
	tagSize      = 16
	checksumSize = 4
)

// session names the key that a sender seals under.
type session struct {
	id  wire.MemberID
	run uint32
}

// header is the clear start of a datagram. It is authenticated with the rest.
type header struct {
	sealed  bool
	cluster uint16
	session session
	counter uint64
}

func (h header) append(b []byte) []byte {
	var flags byte
	if h.sealed {
		flags = flagSealed
	}
	b = binary.BigEndian.AppendUint16(append(b, magic, version, flags), h.cluster)
	return binary.BigEndian.AppendUint64(h.session.append(b), h.counter)
}

func (s session) append(b []byte) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(b, uint64(s.id)), s.run)
}

func readHeader(b []byte) header {
	return header{
		sealed:  b[2]&flagSealed != 0,
		cluster: binary.BigEndian.Uint16(b[3:]),
		session: session{wire.MemberID(binary.BigEndian.Uint64(b[5:])), binary.BigEndian.Uint32(b[13:])},
		counter: binary.BigEndian.Uint64(b[17:]),
	}
}

// clusterTag only tells another cluster from a wrong key, cheaply. What keeps
// clusters apart is the whole name, in the key derivation or the checksum.
func clusterTag(cluster string) uint16 {
	sum := sha256.Sum256([]byte(cluster))
	return binary.BigEndian.Uint16(sum[:])
}

// sealer protects the datagrams of one session: with AES-GCM, or if there is no key
// with a checksum.
type sealer struct {
	keyed bool
	aead  cipher.AEAD // nil with a key if Go has refused the cipher; see CheckCipher
	seed  uint32
	used  int // datagrams sealed under the key
}

func newSealer(key *[32]byte, cluster string, s session) sealer {
	if key == nil {
		return sealer{seed: crc32.Checksum([]byte(cluster), wire.Castagnoli)}
	}
	aead, _ := newAEAD(key, cluster, s) // CheckCipher has the reason
	return sealer{keyed: true, aead: aead}
}

func newAEAD(key *[32]byte, cluster string, s session) (cipher.AEAD, error) {
	derived, err := hkdf.Key(sha256.New, key[:], s.append(nil), "urgc 1 "+cluster, 32)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(derived)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCM(block)
}

// CheckCipher fails if Go refuses AES-GCM with nonces that the caller chooses, as it does
// under GODEBUG=fips140=only. The nonces that it does allow are random, and a datagram has
// no room for one: its nonce is the counter of the replay window.
//
// Go decides for each goroutine, and a link may be called from many. So a link that is
// refused drops the datagram at hand, and asks again for the next.
func CheckCipher() error {
	if _, err := newAEAD(new([32]byte), "", session{}); err != nil {
		return fmt.Errorf("a group key cannot be used under GODEBUG=fips140=only, since datagrams are sealed with AES-GCM and counted nonces: "+
			"use fips140=on, or insecure mode inside an approved tunnel such as IPsec (%w)", err)
	}
	return nil
}

func (s *sealer) sealed() bool { return s.keyed }

func (s *sealer) refused() bool { return s.keyed && s.aead == nil }

func (s *sealer) overhead() int {
	if s.sealed() {
		return tagSize
	}
	return checksumSize
}

// seal finishes, in place, the datagram that begins at b[start].
func (s *sealer) seal(b []byte, start int) []byte {
	if !s.sealed() {
		return binary.BigEndian.AppendUint32(b, crc32.Update(s.seed, wire.Castagnoli, b[start:]))
	}
	s.used++
	b = slices.Grow(b, tagSize)
	head, body := b[start:start+headerSize], b[start+headerSize:]
	s.aead.Seal(body[:0], head[nonceAt:], body, head)
	return b[:len(b)+tagSize]
}

// open checks a datagram and returns its body, decrypted in place.
func (s *sealer) open(datagram []byte) ([]byte, bool) {
	if !s.sealed() {
		end := len(datagram) - checksumSize
		sum := crc32.Update(s.seed, wire.Castagnoli, datagram[:end])
		return datagram[headerSize:end], sum == binary.BigEndian.Uint32(datagram[end:])
	}
	if s.aead == nil {
		return nil, false
	}
	head, body := datagram[:headerSize], datagram[headerSize:]
	body, err := s.aead.Open(body[:0], head[nonceAt:], body, head)
	return body, err == nil
}
