package primary

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/primary/internal/core"
	"github.com/urgc/urgc/uic"
)

var errFull = fmt.Errorf("%w: %d requests, or %d MiB of them, wait for the primary, so try again later",
	uic.ErrFull, core.MaxRequests, core.MaxRequestBytes>>20)

// committed is the uic.Service under a replica. It feeds the log to the machine, and
// the updates that count to the copy of the service that never runs ahead.
type committed struct {
	service Service
	machine *guard
	log     *slog.Logger
	member  chan *uic.Member // has it once it is open
	err     error            // it has met what it cannot read, and goes no further
}

type reader interface{ Read(query []byte) []byte }

func (c *committed) asService() uic.Service {
	if r, ok := c.service.(reader); ok {
		return struct {
			*committed
			reader
		}{c, r}
	}
	return c
}

func (*committed) Program() wire.Program { return wire.ProgramPrimary }

func (c *committed) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	now, at := c.machine.now(), wire.Order(ind.Order)
	switch {
	case c.err != nil:
	case ind.Kind == uic.KindView:
		c.machine.do(func(m *core.Machine) { m.View(now, at, ind.View.Members) })
	case ind.Kind != uic.KindMessage:
	case ind.Subject == core.Subject && ind.Session == 0:
		c.record(now, &ind, reply)
	default:
		request := core.Request{Order: at, Session: wire.SessionID(ind.Session), Sender: ind.Sender, Subject: ind.Subject, Data: ind.Data}
		var taken bool
		if c.machine.do(func(m *core.Machine) { taken = m.Request(now, request) }); !taken {
			reply(ind.Order, c.service.Refuse(errFull))
		}
	}
	c.machine.work.Raise()
}

func (c *committed) record(now wire.Time, ind *uic.Indication, reply func(uic.Order, []byte)) {
	var rec core.Record
	if err := rec.Decode(ind.Data); errors.Is(err, core.ErrUnknown) {
		c.err = fmt.Errorf("%w: %w", uic.ErrTooOld, err)
		_ = (<-c.member).Close() // the replica reports a failure
		return
	} else if err != nil {
		c.log.Error("a message is ignored, because its subject is kept for package primary", "order", ind.Order, "sender", ind.Sender, "subject", core.Subject)
		return
	}
	var e core.Effect
	c.machine.do(func(m *core.Machine) { e = m.Record(now, wire.Order(ind.Order), ind.Sender, &rec) })
	if len(e.Update) != 0 {
		c.service.Update(e.Update)
	}
	if e.Answered != 0 {
		reply(uic.Order(e.Answered), e.Reply)
	}
	if e.Deposed != "" {
		c.log.Warn("the primary gave no sign of life, so this replica takes over", "primary", e.Deposed, "order", ind.Order)
	}
}

// Snapshot puts a size of eight bytes and the machine's state before the service's own.
func (c *committed) Snapshot(w io.Writer) error {
	if c.err != nil {
		return c.err
	}
	var state []byte
	c.machine.do(func(m *core.Machine) { state = m.Snapshot() })
	for _, part := range [][]byte{binary.BigEndian.AppendUint64(nil, uint64(len(state))), state} {
		if _, err := w.Write(part); err != nil {
			return err
		}
	}
	return c.service.Snapshot(w)
}

func (c *committed) Restore(r io.Reader) error {
	var size uint64
	err := binary.Read(r, binary.BigEndian, &size)
	if err != nil || size > core.MaxStored {
		return errors.Join(wire.ErrMalformed, err)
	}
	state := make([]byte, size)
	if _, err := io.ReadFull(r, state); err != nil {
		return err
	}
	if c.machine.do(func(m *core.Machine) { err = m.Restore(state) }); err != nil {
		return err
	}
	return c.service.Restore(r)
}
