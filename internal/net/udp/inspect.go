package udp

import "github.com/urgc/urgc/uic/transport"

// Site describes where a transport runs, for a diagnosis.
type Site struct {
	Interface string
	MTU       int
	Headers   int // that IP and UDP add to a datagram
	// Buffer is the size of socket buffer that the kernel granted, and
	// BufferCure is set if that is too small.
	Buffer     int
	BufferCure string
}

// Inspect is Open, and also says what it found.
func Inspect(config Config) (transport.Transport, Site, error) {
	s, err := prepareSockets(&config)
	if err != nil {
		return nil, Site{}, err
	}
	site := Site{Interface: s.link.Name, MTU: s.link.MTU, Headers: udpHeader + ipv6Header, Buffer: s.granted}
	if s.group.Addr().Is4() {
		site.Headers = udpHeader + ipv4Header
	}
	if s.granted < smallBuffer {
		site.BufferCure = bufferCure
	}
	t, err := s.transport(config)
	return t, site, err
}
