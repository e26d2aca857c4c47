package tree

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

// onLoopback starts a group of three over UDP.
func onLoopback(b *testing.B) (members []*uic.Member) {
	key, names := uic.NewKey(), []string{"a", "b", "c"}
	for _, name := range names {
		m, err := uic.Open(uic.Config{
			Name: name, Peers: names, Key: key, Interface: "lo", MTU: 1500, Logger: slog.New(slog.DiscardHandler),
			Group: netip.MustParseAddrPort("239.255.77.18:7718"),
		})
		require.NoError(b, err)
		b.Cleanup(func() { _ = m.Close() })
		members = append(members, m)
	}
	_, err := members[0].Request(b.Context(), uic.Message{Subject: "/ready"})
	require.NoError(b, err)
	return members
}

// BenchmarkLocal sets a channel within one site beside the group's own messages. One
// member sends, and all three read.
func BenchmarkLocal(b *testing.B) {
	for _, size := range []int{64, 1024} {
		data := make([]byte, size)
		b.Run(fmt.Sprint("group/", size), func(b *testing.B) { benchGroup(b, data) })
		b.Run(fmt.Sprint("channel/", size), func(b *testing.B) { benchChannel(b, data) })
	}
}

func measure(b *testing.B, data []byte, send func(context.Context) error, readers []func(context.Context)) {
	ctx := b.Context()
	var reading sync.WaitGroup
	b.SetBytes(int64(len(data)))
	b.ResetTimer()
	for _, read := range readers {
		reading.Go(func() { read(ctx) })
	}
	for range b.N {
		if err := send(ctx); err != nil {
			b.Fatal(err)
		}
	}
	reading.Wait()
	b.StopTimer()
}

func benchGroup(b *testing.B, data []byte) {
	members := onLoopback(b)
	var readers []func(context.Context)
	for _, m := range members {
		readers = append(readers, func(ctx context.Context) {
			left := b.N
			for ind, err := range m.Indications(ctx) {
				if err == nil && len(ind.Data) != 0 {
					if left--; left == 0 {
						break
					}
				}
			}
			assert.Zero(b, left)
		})
	}
	measure(b, data, func(ctx context.Context) error {
		_, err := members[0].Submit(ctx, uic.Message{Data: data})
		return err
	}, readers)
}

func benchChannel(b *testing.B, data []byte) {
	var readers []func(context.Context)
	var sender *Entity
	key := uic.NewKey()
	for _, m := range onLoopback(b) {
		s, err := Install(m, Config{Key: key})
		require.NoError(b, err)
		e, err := s.Entity(b.Context(), "e")
		require.NoError(b, err)
		b.Cleanup(func() { _, _ = e.Close(), s.Close() })
		require.NoError(b, e.Enter(b.Context(), "c"))
		sender, readers = e, append(readers, func(ctx context.Context) {
			left := b.N
			for ev, err := range e.Events(ctx) {
				if err == nil && ev.Kind == KindMessage {
					if left--; left == 0 {
						break
					}
				}
			}
			assert.Zero(b, left)
		})
	}
	measure(b, data, func(ctx context.Context) error { return sender.Emit(ctx, "c", data) }, readers)
}
