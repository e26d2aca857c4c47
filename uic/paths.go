package uic

import (
	"cmp"
	"context"
	"log/slog"
	"slices"

	"github.com/urgc/urgc/uic/transport"
)

// sendRoomOf gives a transport's optional method, or nil.
func sendRoomOf(t transport.Transport) func() int {
	if gauge, ok := t.(interface{ SendRoom() int }); ok {
		return gauge.SendRoom
	}
	return nil
}

// lookAtPaths logs each change in the size of the datagrams for all. A member that can
// use its whole interface from the start says nothing.
func (m *monitor) lookAtPaths(status *Status) {
	own := slices.IndexFunc(status.Members, func(s MemberStatus) bool { return s.Name == status.Name })
	if own < 0 {
		return
	}
	size, ceiling := status.DatagramBytes, status.Members[own].DatagramBytes
	was := cmp.Or(m.datagram, ceiling)
	if m.datagram = size; size == was {
		return
	}
	attrs := []slog.Attr{slog.Int("bytes", size), slog.Int("was", was), slog.Int("interface", ceiling)}
	var narrowest []string
	for i := range status.Members {
		if s := &status.Members[i]; s.DatagramBytes == size && size < ceiling {
			narrowest = append(narrowest, s.Name)
		}
	}
	if len(narrowest) != 0 {
		attrs = append(attrs, slog.Any("narrowest", narrowest))
	}
	m.log.LogAttrs(context.Background(), slog.LevelInfo, "changed the size of datagrams to what the paths carry", attrs...)
}
