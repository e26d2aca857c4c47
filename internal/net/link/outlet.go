package link

import "math"

// fan is how many datagrams leave for each that is sent to everyone.
func (l *Link) fan() int {
	m := &l.neighbors
	if m.allCopied || l.cfg.NoMulticast {
		return max(1, len(m.copies))
	}
	return len(m.copies) + 1
}

// Share is how many full datagrams for everyone can be unconfirmed with no risk of
// filling the send buffer, and at least one. A quarter of the buffer is left for other
// frames. A majority confirms a datagram while half its copies may still be waiting.
func (l *Link) Share() int {
	if l.paths.sendBuffer == 0 {
		return math.MaxInt
	}
	return max(1, l.paths.sendBuffer*3/4/(l.paths.ceiling*(l.fan()*3/2)))
}

// Room sends what is queued, and is how many more such datagrams fit now. It is zero
// if the transport cannot tell.
func (l *Link) Room() int {
	if l.cfg.SendRoom == nil {
		return 0
	}
	l.Flush()
	return max(0, l.cfg.SendRoom()-l.paths.sendBuffer/4) / (l.paths.ceiling * l.fan())
}
