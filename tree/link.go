package tree

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/wire/codec"
)

const (
	// beatEvery is how often each end of a link shows that it is alive.
	beatEvery = 150 * time.Millisecond
	// stalledAfter is how long a site's log may stand still before its end falls silent.
	stalledAfter = 600 * time.Millisecond
	// ioPatience bounds a handshake, and the silence of a connection.
	ioPatience = 3 * time.Second

	frameHead  = 4
	maxOpening = 4096 // bytes of a Hello or a Welcome
)

var errReplaced = errors.New("another connection has the link")

// connection is TLS over TCP, cut into frames that each follow their length.
type connection struct {
	raw    net.Conn
	secure *tls.Conn
	reader *bufio.Reader
	in     []byte
	out    []byte
}

func newConnection(raw net.Conn, secure *tls.Conn) *connection {
	return &connection{raw: raw, secure: secure, reader: bufio.NewReaderSize(secure, maxOpening)}
}

// close does not say goodbye, which could block, and which the numbering makes needless.
func (c *connection) close() { _ = c.raw.Close() }

func (c *connection) write(encode func([]byte) []byte) error {
	c.out = encode(append(c.out[:0], make([]byte, frameHead)...))
	binary.BigEndian.PutUint32(c.out, uint32(len(c.out)-frameHead))
	_, err := c.secure.Write(c.out)
	return err
}

// read appends a frame to head, in a buffer that it lends until the next call. It calls
// progress whenever some of the frame has come and some has not.
func (c *connection) read(head []byte, limit int, progress func() error) ([]byte, error) {
	if err := c.await(frameHead); err != nil {
		return nil, err
	}
	var length [frameHead]byte
	_, _ = io.ReadFull(c.reader, length[:]) // it has come
	size := binary.BigEndian.Uint32(length[:])
	if size > uint32(limit) {
		return nil, codec.ErrMalformed
	}
	c.in = slices.Grow(append(c.in[:0], head...), int(size))[:len(head)+int(size)]
	for rest := c.in[len(head):]; ; {
		n, err := c.reader.Read(rest)
		if rest = rest[n:]; len(rest) == 0 {
			return c.in, nil
		}
		if err = errors.Join(err, progress(), c.extend()); err != nil {
			return nil, err
		}
	}
}

func (c *connection) extend() error { return c.raw.SetReadDeadline(time.Now().Add(ioPatience)) }

// await waits until so many bytes can be read.
func (c *connection) await(bytes int) error {
	if err := c.extend(); err != nil {
		return err
	}
	_, err := c.reader.Peek(bytes)
	return err
}

// readOpening reads a Hello or a Welcome.
func (c *connection) readOpening(decode func([]byte) error) error {
	frame, err := c.read(nil, maxOpening, func() error { return nil })
	if err != nil {
		return err
	}
	return decode(frame)
}

// random is never zero, which stands for no identity.
func random() uint64 { return rand.Uint64() | 1 }

// link carries one port's streams over one connection. It keeps nothing that matters: what
// it sends is in the site's queue, and what it gets goes to the log, which drops repeats.
type link struct {
	*connection
	session *session
	port    site.PortID
	nonce   site.Nonce
}

// claim asks for the link in the log, in the place of a holder.
func (now *session) claim(c *connection, port site.PortID, holder site.Nonce, member string) (*link, error) {
	l := &link{connection: c, session: now, port: port, nonce: site.Nonce(random())}
	return l, now.Order(now.running, &site.Input{Op: site.OpClaim, Site: now.id, Port: port, Old: holder, New: l.nonce, Name: member})
}

// run returns once the connection has failed, or another has the link.
func (l *link) run() {
	ctx, cancel := context.WithCancel(l.session.running)
	context.AfterFunc(ctx, l.close)
	var receiving sync.WaitGroup
	receiving.Go(func() {
		defer cancel()
		_ = l.receive(ctx) // whatever the cause, the child dials again, and reports what then fails
	})
	err := l.send(ctx)
	cancel()
	receiving.Wait()
	if now := l.session; !errors.Is(err, errReplaced) {
		// The others then need not wait for silence, which is what they do if this fails.
		_ = now.Submit(now.running, nil, (&site.Input{Op: site.OpClaim, Site: now.id, Port: l.port, Old: l.nonce}).Append(nil))
	}
}

func (l *link) receive(ctx context.Context) error {
	head, passedAt := site.AppendBatchHead(nil, l.session.id, l.port), time.Now()
	var in site.Input
	// A large frame on a slow path must not look like silence.
	progress := func() error {
		if time.Since(passedAt) < beatEvery {
			return nil
		}
		passedAt = time.Now()
		return l.session.Submit(ctx, head, (&site.Batch{Header: in.Header}).Append(nil))
	}
	for {
		record, err := l.read(head, site.MaxInput, progress)
		if err == nil {
			err = in.Decode(record) // what the members could not read must not reach the log
		}
		if err == nil {
			passedAt, err = time.Now(), l.session.Submit(ctx, nil, record)
		}
		if err != nil {
			return err
		}
	}
}

func (l *link) send(ctx context.Context) error {
	var cursor site.Cursor
	var batch site.Batch
	var held bool
	var inputs, lastInputs uint64
	due := func(s *site.Site) bool { return s.Holder(l.port) != l.nonce || s.Due(l.port, &cursor) }
	take := func(s *site.Site) {
		s.Return(batch.Entries)
		batch, _ = s.Next(l.port, &cursor)
		held, inputs = s.Holder(l.port) == l.nonce, s.Summary().Inputs
	}
	for movedAt := time.Now(); ; {
		beat, cancel := context.WithTimeout(ctx, beatEvery)
		var err error
		for err == nil && l.session.When(beat, due, take) == nil {
			if err = errReplaced; held {
				err = l.write(batch.Append)
			}
		}
		if cancel(); err == nil {
			err = l.session.When(ctx, always, take)
		}
		if inputs != lastInputs {
			lastInputs, movedAt = inputs, time.Now()
		}
		// A member that is cut off from its own site must not keep the link.
		if err == nil && held && time.Since(movedAt) < stalledAfter {
			err = l.write(batch.Append)
		}
		if err != nil {
			return err
		}
	}
}
