package lab

import (
	"errors"
	"fmt"
	"time"
)

// Shaping is the speed of every link, both ways, and the queue at each end of it.
type Shaping struct {
	// Rate is bytes of Ethernet frames a second.
	Rate int
	// A queue drops what would wait longer than this.
	HostQueue, SwitchQueue time.Duration
}

// QueueDrops counts the packets that full queues have dropped.
type QueueDrops struct{ Hosts, Switch uint64 }

// Shape slows every link, and turns offloads off.
func (l *LAN) Shape(s Shaping) error {
	// tbf splits only the runs of packets that are larger than its burst. A host's
	// queue that holds less than that would drop some runs whole, every time.
	const burst, frame = 16 << 10, 1514
	if rate := float64(s.Rate); s.Rate <= 0 || s.HostQueue.Seconds()*rate < burst || s.SwitchQueue.Seconds()*rate < frame {
		return fmt.Errorf("queues of %v and %v are too short for %d bytes a second: a host's must hold %d bytes, and the switch's %d",
			s.HostQueue, s.SwitchQueue, s.Rate, burst, frame)
	}
	return l.locked(func() error {
		if err := l.setOffloads(false); err != nil {
			return err
		}
		for _, h := range l.Hosts {
			if err := errors.Join(h.ns.limit(Interface, s.Rate, s.HostQueue), l.bridge.limit(h.port(), s.Rate, s.SwitchQueue)); err != nil {
				return fmt.Errorf("shape the link of %v (the kernel needs tbf): %w", h, err)
			}
		}
		return nil
	})
}

// QueueDrops adds up the drops of all links since they were shaped.
func (l *LAN) QueueDrops() (sum QueueDrops, err error) {
	err = l.locked(func() error {
		for _, h := range l.Hosts {
			atHost, errHost := h.ns.queueDrops(Interface)
			atSwitch, errSwitch := l.bridge.queueDrops(h.port())
			if err := errors.Join(errHost, errSwitch); err != nil {
				return fmt.Errorf("read the queues of %v: %w", h, err)
			}
			sum.Hosts, sum.Switch = sum.Hosts+atHost, sum.Switch+atSwitch
		}
		return nil
	})
	return sum, err
}
