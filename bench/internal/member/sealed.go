//go:build linux

package member

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/urgc/urgc/bench/internal/worker"
)

// A sealed datagram is a nonce (its sender's index, and its place in that
// sender's stream), a piece of the stream, and a tag.
const (
	nonceSize = 4 + 8
	piece     = datagram - nonceSize - 16
)

// sealed is the most that an encrypted system could deliver: [multicast] with
// AES-GCM on each datagram. Every message, its own too, goes through the sink
// one by one, as it does in the systems that this is a limit for.
type sealed struct {
	*multicast
	aead       cipher.AEAD
	self, size int
	// plain is the start of the next piece to send, and sent counts those before.
	plain   []byte
	sent    uint64
	streams []stream
}

// stream cuts one sender's pieces back into messages.
type stream struct {
	next uint64
	// rest is the start of a message, and skip what is to come of one that lost its start.
	rest []byte
	skip int
}

// OpenSealed starts a member of plain UDP multicast with AES-GCM.
func OpenSealed(setup worker.Setup, sink *worker.Sink) (worker.Member, error) {
	s, err := newSealed(setup)
	if err != nil {
		return nil, err
	}
	if s.multicast, err = openMulticast(setup, sink); err != nil {
		return nil, err
	}
	s.receive = s.open
	return s, nil
}

func newSealed(setup worker.Setup) (*sealed, error) {
	block, err := aes.NewCipher(setup.Key[:])
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCM(block)
	return &sealed{aead: aead, self: setup.Index, size: setup.Size, streams: make([]stream, len(setup.Addrs))}, err
}

func (s *sealed) Send(_ context.Context, data []byte) error {
	s.sink.Deliver(data)
	for len(data) > 0 {
		n := min(len(data), piece-len(s.plain))
		whole := data[:n]
		if data = data[n:]; n < piece {
			if s.plain = append(s.plain, whole...); len(s.plain) < piece {
				break
			}
			whole, s.plain = s.plain, s.plain[:0]
		}
		start := len(s.out)
		s.out = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(s.out, uint32(s.self)), s.sent)
		s.out = s.aead.Seal(s.out, s.out[start:], whole, nil)
		if s.sent++; len(s.out) == run {
			if err := s.flush(); err != nil {
				return err
			}
		}
	}
	return nil
}

// open takes a run of datagrams, all of which are full.
func (s *sealed) open(data []byte) error {
	for ; len(data) >= datagram; data = data[datagram:] {
		sender, place := binary.LittleEndian.Uint32(data), binary.LittleEndian.Uint64(data[4:])
		if sender >= uint32(len(s.streams)) {
			return fmt.Errorf("a datagram names the sender %d in a group of %d", sender, len(s.streams))
		}
		from := &s.streams[sender]
		// Open would grow it by a piece at a time.
		from.rest = slices.Grow(from.rest, piece)
		if place != from.next {
			from.rest, from.skip = from.rest[:0], (s.size-int(place*piece%uint64(s.size)))%s.size
		}
		all, err := s.aead.Open(from.rest, data[:nonceSize], data[nonceSize:datagram], nil)
		if err != nil {
			return fmt.Errorf("open a datagram: %w", err)
		}
		at := min(from.skip, len(all))
		from.next, from.skip = place+1, from.skip-at
		for ; len(all)-at >= s.size; at += s.size {
			s.sink.Deliver(all[at : at+s.size])
		}
		if from.rest = all; at > 0 {
			from.rest = all[:copy(all, all[at:])]
		}
	}
	return nil
}
