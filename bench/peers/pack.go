//go:build linux

package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"sync"

	"github.com/urgc/urgc/bench/internal/worker"
)

// A pack is many messages in one entry, as urgc puts many in one chunk. It holds
// its sender's index and its number, and then each message behind its length.
const (
	packHeader = 4 + 8
	packLength = 4
	// packPayload is what a pack holds, unless one message is larger.
	packPayload = 64 << 10
	// eagerPacks is how many packs may be on the way before the next has to be
	// full. An idle system so sends at once, and a busy one sends no crumbs.
	eagerPacks = 8
)

var errBadPack = errors.New("delivered a pack that no member of this benchmark sent")

// packer packs one member's messages and unpacks everyone's. It has no timer,
// and holds no more than the sender's window. It is safe for concurrent use.
type packer struct {
	self    uint32
	sink    *worker.Sink
	buffers *buffers
	// ready says that take may have something.
	ready chan struct{}

	mu   sync.Mutex
	open []byte
	full [][]byte
	// taken and settled are the numbers of the last pack handed out, and of the
	// last that is no longer on the way.
	taken, settled uint64
}

func newPacker(setup worker.Setup, sink *worker.Sink) *packer {
	// A window of less than four packs would leave nothing to overlap.
	messages := max(1, min(packPayload/setup.Size, int(setup.Window/4)))
	return &packer{
		self: uint32(setup.Index), sink: sink, ready: make(chan struct{}, 1),
		buffers: newBuffers(packHeader + messages*(packLength+setup.Size)),
	}
}

func (p *packer) add(data []byte) {
	p.mu.Lock()
	if p.open == nil {
		p.open = p.buffers.get(p.buffers.size)[:packHeader]
	}
	wake := len(p.open) == packHeader && p.eager()
	p.open = append(binary.LittleEndian.AppendUint32(p.open, uint32(len(data))), data...)
	if len(p.open) >= p.buffers.size {
		p.full, p.open, wake = append(p.full, p.open), nil, true
	}
	p.mu.Unlock()
	if wake {
		p.wake()
	}
}

func (p *packer) eager() bool { return p.taken-p.settled < eagerPacks }

func (p *packer) wake() {
	select {
	case p.ready <- struct{}{}:
	default:
	}
}

// take appends the packs that should go now. They belong to the caller.
func (p *packer) take(packs [][]byte) [][]byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, pack := range p.full {
		packs = append(packs, p.label(pack))
	}
	p.full = p.full[:0]
	switch {
	case len(p.open) <= packHeader || !p.eager():
	case p.buffers.small(len(p.open)):
		packs, p.open = append(packs, p.label(bytes.Clone(p.open))), p.open[:packHeader]
	default:
		packs, p.open = append(packs, p.label(p.open)), nil
	}
	return packs
}

func (p *packer) label(pack []byte) []byte {
	p.taken++
	binary.LittleEndian.PutUint32(pack, p.self)
	binary.LittleEndian.PutUint64(pack[4:], p.taken)
	return pack
}

// pump gives every pack to send, until that fails.
func (p *packer) pump(send func(pack []byte) error) error {
	var packs [][]byte
	for {
		<-p.ready
		packs = p.take(packs[:0])
		for _, pack := range packs {
			if err := send(pack); err != nil {
				return err
			}
		}
	}
}

// settle stops waiting for the packs up to number.
func (p *packer) settle(number uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.settled = max(p.settled, min(number, p.taken))
	if len(p.full) > 0 || len(p.open) > packHeader && p.eager() {
		p.wake()
	}
}

// writeOff stops waiting for any pack, since a change of leader may lose them.
func (p *packer) writeOff() {
	p.mu.Lock()
	waiting := p.settled < p.taken
	p.mu.Unlock()
	if waiting {
		p.settle(^uint64(0))
		p.sink.WriteOff()
	}
}

// deliver gives each message of a pack to the sink. It does not keep the pack.
func (p *packer) deliver(pack []byte) {
	if len(pack) < packHeader {
		p.sink.Fail(errBadPack)
		return
	}
	if binary.LittleEndian.Uint32(pack) == p.self {
		p.settle(binary.LittleEndian.Uint64(pack[4:]))
	}
	for rest := pack[packHeader:]; len(rest) > 0; {
		if len(rest) < packLength || int(binary.LittleEndian.Uint32(rest)) > len(rest)-packLength {
			p.sink.Fail(errBadPack)
			return
		}
		end := packLength + int(binary.LittleEndian.Uint32(rest))
		p.sink.Deliver(rest[packLength:end])
		rest = rest[end:]
	}
}
