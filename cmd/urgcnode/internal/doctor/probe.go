package doctor

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"

	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/wire"
)

// A probe is not encrypted, since doctors with different keys must understand one
// another. Every probe is padded to at least probeSize, so that answering one with
// one never amplifies.
const (
	magic     = "Durgc\x01"
	probeSize = link.MinDatagram
	// maxPeers is how many reports fit a probe beside the longest names.
	maxPeers = 48
	macSize  = 16

	fixedSize  = len(magic) + macSize + 4 + 2 + 2 + 1
	reportSize = 7
)

type id uint32

// report is what one doctor has received from another.
type report struct {
	of                 id
	multicast, unicast bool
	largest            int // datagram, by unicast
}

type probe struct {
	from          id
	maxDatagram   int
	version       byte // of the members' wire format
	insecure      bool
	keyless       bool // it passes for insecure with the first release
	probing       bool // its members find the size of a path, which the first release's do not
	name, cluster string
	reports       []report
}

func bit(on bool) byte {
	if on {
		return 1
	}
	return 0
}

// mac covers the probe without its padding. In insecure mode the key is nil, and nobody
// reads the field.
func mac(key, body []byte) []byte {
	if key == nil {
		return make([]byte, macSize) // an HMAC with no key panics under GODEBUG=fips140=only
	}
	derive := hmac.New(sha256.New, key)
	derive.Write([]byte("urgc doctor"))
	h := hmac.New(sha256.New, derive.Sum(nil))
	h.Write(body[len(magic)+macSize : probeSize])
	return h.Sum(nil)[:macSize]
}

func (p *probe) encode(key []byte) []byte {
	b := append([]byte(magic), make([]byte, macSize)...)
	b = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(b, uint32(p.from)), uint16(p.maxDatagram))
	b = append(b, p.version, bit(p.insecure), byte(len(p.reports)))
	for _, r := range p.reports {
		b = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(b, uint32(r.of)), uint16(r.largest))
		b = append(b, bit(r.multicast)|bit(r.unicast)<<1)
	}
	for _, text := range []string{p.name, p.cluster} {
		b = append(append(b, byte(len(text))), text...)
	}
	b = append(b, bit(p.keyless)|bit(p.probing)<<1) // the first release has padding here
	b = append(b, make([]byte, probeSize-len(b))...)
	copy(b[len(magic):], mac(key, b))
	return b
}

func decode(datagram []byte) (p probe, ok bool) {
	if len(datagram) < probeSize || string(datagram[:len(magic)]) != magic {
		return p, false
	}
	b := datagram[len(magic)+macSize:]
	p = probe{from: id(binary.BigEndian.Uint32(b)), maxDatagram: int(binary.BigEndian.Uint16(b[4:])), version: b[6], insecure: b[7] != 0}
	count, b := int(b[8]), datagram[fixedSize:]
	if count > maxPeers {
		return p, false
	}
	for ; count > 0; count, b = count-1, b[reportSize:] {
		p.reports = append(p.reports, report{id(binary.BigEndian.Uint32(b)), b[6]&1 != 0, b[6]&2 != 0, int(binary.BigEndian.Uint16(b[4:]))})
	}
	for _, text := range []*string{&p.name, &p.cluster} {
		size := int(b[0])
		if size > wire.MaxName {
			return p, false
		}
		*text, b = string(b[1:1+size]), b[1+size:]
	}
	p.keyless, p.probing = b[0]&1 != 0, b[0]&2 != 0
	// The names go to a terminal, and anyone may have sent them.
	return p, wire.ValidName(p.name) && wire.ValidName(p.cluster) && p.maxDatagram >= probeSize && p.maxDatagram <= link.MaxDatagram
}

func signed(key, datagram []byte) bool {
	return hmac.Equal(datagram[len(magic):][:macSize], mac(key, datagram))
}

const _ = uint(probeSize - fixedSize - maxPeers*reportSize - 2*(1+wire.MaxName) - 1)
