package uic

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wire"
)

var errNoReplies = errors.New("this member confirms requests by itself: set Config.Replies to answer them")

// Reply answers the client's request that was delivered with this order number.
// It copies data, and never waits for the client.
//
// Call it from the loop that reads Indications: for the request at hand, or for an
// earlier one that had to wait. A snapshot then has each reply either in it or
// still to be made. A second reply is ignored, and so is one that nobody waits for.
// One that is too large fails here, and gives the client ErrNoReply.
func (m *Member) Reply(request Order, data []byte) (err error) {
	saved := sessions.Saved{Order: wire.Order(request)}
	switch {
	case !m.cfg.Replies:
		return errNoReplies
	case len(data) > MaxMessage:
		saved.Lost, err = true, fmt.Errorf("%w: the reply has %d bytes, so split it into parts of at most %d", ErrTooLarge, len(data), MaxMessage)
	default:
		saved.Data = bytes.Clone(data)
	}
	var wanted bool
	if m.driver.do(func() { wanted = m.machine.replica.Reply(saved) }); wanted {
		m.driver.wake.Raise()
	}
	return err
}

// writeReplies starts a snapshot. The writer keeps any error for its Flush.
func writeReplies(w *bufio.Writer, replies []sessions.Saved) {
	for _, r := range replies {
		size := uint64(len(r.Data)) + 1
		if r.Lost {
			size = 0
		}
		_, _ = w.Write(binary.AppendUvarint(binary.AppendUvarint(w.AvailableBuffer(), uint64(r.Order)), size))
		_, _ = w.Write(r.Data)
	}
	_ = w.WriteByte(0)
}

// readReplies reads what writeReplies wrote.
func readReplies(r *bufio.Reader, each func(sessions.Saved)) error {
	for {
		order, err := binary.ReadUvarint(r)
		if order == 0 || err != nil {
			return err
		}
		size, err := binary.ReadUvarint(r)
		if err != nil || size > MaxMessage+1 {
			return errors.Join(errSpoolDamaged, err)
		}
		saved := sessions.Saved{Order: wire.Order(order), Data: make([]byte, max(size, 1)-1), Lost: size == 0}
		if _, err := io.ReadFull(r, saved.Data); err != nil {
			return err
		}
		each(saved)
	}
}
