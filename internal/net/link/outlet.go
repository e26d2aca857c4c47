package link

import "math"

// Share is how many full datagrams for everyone can be unconfirmed with no risk of
// filling the send buffer, and at least one. A quarter of the buffer is left for other
// frames. A majority confirms a datagram while half its copies may still be waiting.
func (l *Link) Share() int {
	if l.paths.sendBuffer == 0 {
		return math.MaxInt
	}
	return max(1, l.paths.sendBuffer*3/4/(l.paths.ceiling*(l.neighbors.fan()*3/2)))
}

// Look sends what is queued. It returns how many more such datagrams fit now, and how many
// have yet to leave. Both are zero if the transport cannot tell.
func (l *Link) Look() (room, queued int) {
	if l.sendRoom == nil {
		return 0, 0
	}
	l.Flush()
	free, each := l.sendRoom(), l.paths.ceiling*l.neighbors.fan()
	return max(0, free-l.paths.sendBuffer/4) / each, max(0, l.paths.sendBuffer-free) / each
}
