package clag

import (
	"io"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	minPullRetry = 4 * time.Millisecond
	pendingRetry = 20 * time.Millisecond
)

// puller copies a blob from a donor to a writer, a block of pieces at a time. It
// holds one block in memory, and the block fits the socket's buffer.
type puller struct {
	cfg    *Config
	donor  wire.MemberID
	header int // of the frames that carry the pieces
	blob   wire.Blob
	sink   io.Writer
	size   int // of a piece
	pieces int // in a block

	sized  bool
	total  uint64
	offset uint64 // of the block
	block  []byte
	wanted wire.Mask

	askAt  wire.Time
	misses int
}

func newPuller(cfg *Config, donor wire.MemberID, header int, blob wire.Blob, sink io.Writer) *puller {
	p := &puller{cfg: cfg, donor: donor, header: header, blob: blob, sink: sink}
	p.fit()
	p.wanted.Add(0) // the first piece says how many there are
	return p
}

// fit sizes the next block for the way to the donor. Where the way back is narrower,
// the donor sends each piece in parts.
func (p *puller) fit() {
	p.size = p.cfg.Paths.FrameTo(p.donor) - p.header
	p.pieces = min(max(p.cfg.ReceiveBuffer/4/p.size, 8), wire.MaxSpan)
}

// ask returns the question that is due at askAt, and sets the time of the next.
func (p *puller) ask(now wire.Time, timer *retryTimer) wire.Pull {
	p.askAt = now + timer.timeout(minPullRetry, p.misses)
	p.misses++
	return wire.Pull{Blob: p.blob, Offset: p.offset, Size: p.size, Mask: p.wanted}
}

func (p *puller) startBlock() {
	n := int(min(p.total-p.offset, uint64(p.size*p.pieces)))
	p.block = slices.Grow(p.block[:0], n)[:n]
	for i := 0; i*p.size < n; i++ {
		p.wanted.Add(i)
	}
}

// take stores a piece, and reports whether the blob is complete.
func (p *puller) take(now wire.Time, piece *wire.Piece) (bool, error) {
	if piece.Pending {
		p.askAt, p.misses = now+pendingRetry, 0
		return false, nil
	}
	last := p.wanted.Span() - 1
	if !p.sized {
		p.sized, p.total = true, piece.Total
		p.startBlock()
	}
	at := piece.Offset - p.offset
	if piece.Total != p.total || piece.Offset < p.offset || at > uint64(len(p.block)) || int(at)%p.size != 0 {
		return false, nil
	}
	i := int(at) / p.size
	if i > last || !p.wanted.Has(i) || len(piece.Bytes) != min(p.size, len(p.block)-int(at)) {
		return false, nil
	}
	copy(p.block[at:], piece.Bytes)
	p.wanted.Remove(i)
	if p.askAt = max(p.askAt, now+minPullRetry); i == last {
		p.askAt = now // the answer has ended, so what is still wanted was lost
	}
	if p.wanted.Span() != 0 {
		return false, nil
	}
	if _, err := p.sink.Write(p.block); err != nil {
		return false, err
	}
	p.offset += uint64(len(p.block))
	p.askAt, p.misses = now, max(0, min(p.misses-2, 5))
	p.fit()
	p.startBlock()
	return p.offset == p.total, nil
}
