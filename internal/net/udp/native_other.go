//go:build !linux

package udp

import (
	"log/slog"
	"net"

	"github.com/urgc/urgc/uic/transport"
)

const bufferInflation = 1

func newNative(s *sockets, _ *slog.Logger) (transport.Transport, error) { return newPortable(s) }

// filterGroup does nothing: only Linux filters sockets, so Serve drops echoes.
func (*sockets) filterGroup(bool) error { return nil }

// lastingFirst keeps the order, as package net does not tell temporary addresses.
func lastingFirst(addrs []net.Addr) []net.Addr { return addrs }
