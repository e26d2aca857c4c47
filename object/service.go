package object

import (
	"fmt"
	"io"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
	"github.com/urgc/urgc/object/internal/calls"
	"github.com/urgc/urgc/uic"
)

// service feeds the group's events to the node's core.
type service struct{ node *guard }

func (service) Program() wire.Program { return wire.ProgramObject }

func (s service) Apply(ind uic.Indication, _ func(uic.Order, []byte)) {
	n, order := s.node, calls.Order(ind.Order)
	n.mu.Lock()
	defer n.mu.Unlock()
	for n.core.Behind() && !n.closed {
		n.host.workers.progress.Wait() // which in time holds the group back
	}
	n.host.replies.forget()
	wasReady := n.core.Ready()
	switch {
	case n.closed:
	case ind.Kind == uic.KindView:
		n.core.View(order, ind.View.Members)
	case ind.Kind != uic.KindMessage:
	case ind.Session != 0:
		n.core.Request(order, ind.Data)
	default:
		n.core.Message(order, ind.Sender, ind.Data)
	}
	if !wasReady && n.core.Ready() {
		n.changed.Raise()
	}
}

// Snapshot writes the replies that the member may not have, and then the core's image.
func (s service) Snapshot(w io.Writer) error {
	n := s.node
	n.mu.Lock()
	closed, head, image := n.closed, n.host.replies.save(), n.core.Snapshot()
	n.mu.Unlock()
	if closed {
		return uic.ErrClosed // the core has missed events since
	}
	if _, err := w.Write(head); err != nil {
		return err
	}
	return image.Encode(w)
}

func (s service) Restore(from io.Reader) error {
	data, err := io.ReadAll(from)
	if err != nil {
		return err
	}
	r := &codec.Reader{Rest: data}
	owed := readReplies(r)
	image, err := calls.DecodeImage(r.Rest)
	if err != nil {
		return fmt.Errorf("cannot read the objects: %w", err)
	}
	n := s.node
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.closed {
		n.host.replies.restore(owed)
		n.core.Restore(image)
	}
	return nil
}
