//go:build !linux

package udp

const bufferInflation = 1

func newNative(s *sockets, _ *Config) (path, error) { return newPortable(s) }

// filterGroup does nothing: only Linux filters sockets, so Serve drops echoes.
func (*sockets) filterGroup(int, bool) error { return nil }

func unsent(uintptr) int { return 0 }
