package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/wire"
)

// uplinks gives each host a link of 200 Mbit/s, behind a send buffer that refuses what does not fit.
type uplinks struct {
	delay   time.Duration
	freeAt  map[*Node]wire.Time
	refused int
}

const uplinkByte, uplinkBuffer = 40 * time.Nanosecond, 200_000

func (u *uplinks) SendBuffer(n *Node) (size, free int) {
	return uplinkBuffer, uplinkBuffer - int(max(0, u.freeAt[n]-n.w.now)/uplinkByte)
}

func (u *uplinks) Carry(w *World, from, to *Node, datagram []byte) {
	if _, free := u.SendBuffer(from); len(datagram) > free {
		u.refused++
		return
	}
	u.freeAt[from] = max(u.freeAt[from], w.now) + uplinkByte*time.Duration(len(datagram))
	w.Arrive(u.freeAt[from]-w.now+u.delay, from, to, datagram)
}

func TestUnicastCopiesFitTheSendBufferAndFillTheLink(t *testing.T) {
	const members, size = 9, 2 << 20
	for _, c := range []struct {
		durable bool
		delay   time.Duration
	}{{false, 50 * time.Microsecond}, {true, 50 * time.Microsecond}, {false, 5 * ms}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			o, links := Options{Seed: 1, Founders: members}, &uplinks{delay: c.delay, freeAt: map[*Node]wire.Time{}}
			if c.durable {
				o = onDisks(members)
			}
			o.Seeded, o.NoMulticast, o.Network, o.Member.ReceiveBuffer = true, true, links, uplinkBuffer
			s, m := found(t, o)
			s.Run(time.Second)
			start := s.Now()
			m[0].Send(size)
			s.settle(10*time.Second, m...)
			assert.Zero(t, links.refused)
			busy := float64(size*(members-1)*uplinkByte) / float64(s.Now()-start)
			t.Logf("the payload takes %.0f%% of the link", 100*busy)
			assert.Greater(t, busy, 0.7)
		})
	}
}
