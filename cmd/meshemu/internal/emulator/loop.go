//go:build linux

package emulator

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/deflect"
)

const (
	// Background load comes in bursts this far apart. Slots are not paced, so
	// evenly spread packets would never meet.
	loadTick = 10 * time.Millisecond
	// maxBacklog bounds the load that is made up for after a pause.
	maxBacklog = 5 * loadTick
	// A burst also waits for a quiet slot, or for this many. A loop that is short
	// of processor time then sheds load, where it would bury the nodes' own traffic.
	burstSlots = 32
	// maxReads bounds the frames taken from one node in one slot.
	maxReads = 2 * int(deflect.Ports)
)

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, v))
}

// run switches until stop. One turn of the loop is one slot of the whole mesh,
// and lasts as long as its work does. With no work it sleeps in epoll.
func (m *mesh) run() error {
	events := make([]unix.EpollEvent, 2*len(m.nodes)+1)
	for timeout := -1; ; {
		count, err := unix.EpollWait(m.poll, events, timeout)
		if errors.Is(err, unix.EINTR) {
			count = 0
		} else if err != nil {
			return fmt.Errorf("wait for packets: %w", err)
		}
		m.mu.Lock()
		stopped := m.stopped
		timeout = m.slot(m.now(), events[:count])
		m.mu.Unlock()
		if stopped {
			return nil
		}
	}
}

func (m *mesh) stop() { m.change(func() { m.stopped = true }) }

// slot returns how many milliseconds the loop may sleep, or -1 for any number.
func (m *mesh) slot(now time.Duration, events []unix.EpollEvent) int {
	for _, e := range events {
		switch n := m.nodes[e.Pad]; int(e.Fd) {
		case n.wire:
			m.readLinks(now, n)
		case n.tun:
			m.readHost(n)
		default:
			_, _ = unix.Read(m.bell, m.buffer) // It only had to wake us.
		}
	}
	if m.sinceBurst++; m.sinceBurst >= burstSlots || len(m.ready) == 0 {
		m.offerLoad(now)
	}
	if now >= m.wakeAt {
		m.wakeAt = deflect.Never
		for _, n := range m.nodes {
			m.rouse(n)
		}
	}
	due := m.ready
	m.ready, m.spare = m.spare[:0], due
	for _, n := range due {
		n.isReady = false
		m.step(now, n)
	}

	next := m.wakeAt
	if m.load > 0 {
		next = min(next, m.loadedTo+m.loadInterval())
	}
	switch {
	case len(m.ready) > 0 || next <= now:
		return 0
	case next == deflect.Never:
		return -1
	default:
		return int((next-now)/time.Millisecond) + 1
	}
}

func (m *mesh) rouse(n *node) {
	if !n.isReady {
		n.isReady, m.ready = true, append(m.ready, n)
	}
}

func (m *mesh) readLinks(now time.Duration, n *node) {
	for range maxReads {
		size, from, err := unix.Recvfrom(n.wire, m.buffer, 0)
		if err != nil {
			return
		}
		port := -1
		if sender, ok := from.(*unix.SockaddrLinklayer); ok {
			port = slices.Index(n.ports[:], sender.Ifindex)
		}
		p, ok := readFrame(m.buffer[:size])
		if !ok || port < 0 {
			m.drops.Malformed++
			continue
		}
		err = n.sw.Arrive(deflect.Port(port), p)
		if errors.Is(err, deflect.ErrBusy) {
			// The kernel has handed over two slots' frames at once.
			m.step(now, n)
			err = n.sw.Arrive(deflect.Port(port), p)
		}
		if err != nil {
			m.drops.Malformed++
		}
		m.rouse(n)
	}
}

// readHost takes one packet, as a switch injects one in a slot. The rest wait in
// the interface's own queue.
func (m *mesh) readHost(n *node) {
	if n.sw.Full() {
		return
	}
	size, err := unix.Read(n.tun, m.buffer)
	if errors.Is(err, unix.EBADFD) {
		// Somebody has deleted the interface, and epoll would say so for ever.
		_ = unix.EpollCtl(m.poll, unix.EPOLL_CTL_DEL, n.tun, nil)
	}
	if err != nil {
		return
	}
	switch to, report := m.directory.resolve(n.id, m.buffer[:size]); {
	case report:
	case size > hostMTU:
		m.drops.Malformed++
	case len(to) == 0:
		m.drops.NoReceiver++
	default:
		m.offer(n, to, bytes.Clone(m.buffer[:size]))
	}
}

func (m *mesh) offer(n *node, to []deflect.Node, payload []byte) {
	if n.sw.Offer(to, payload) != nil {
		m.drops.Shed++
	}
	m.rouse(n)
}

func (m *mesh) loadInterval() time.Duration { return max(loadTick, time.Second/time.Duration(m.load)) }

func (m *mesh) offerLoad(now time.Duration) {
	if m.load == 0 || now < m.loadedTo+m.loadInterval() {
		return
	}
	gap := time.Second / time.Duration(m.load)
	if oldest := now - max(maxBacklog, 2*gap); m.loadedTo < oldest {
		m.drops.Shed += uint64((oldest - m.loadedTo) / gap)
		m.loadedTo = oldest
	}
	for m.sinceBurst = 0; m.loadedTo+gap <= now; m.loadedTo += gap {
		from := rand.IntN(len(m.nodes))
		to := m.nodes[(from+1+rand.IntN(len(m.nodes)-1))%len(m.nodes)]
		if !m.nodes[from].failed && !to.failed {
			m.offer(m.nodes[from], []deflect.Node{to.id}, nil)
		}
	}
}

func (m *mesh) step(now time.Duration, n *node) {
	slot := n.sw.Step(now)
	for i := range slot.Out {
		m.transmit(n, &slot.Out[i])
	}
	for _, p := range slot.Delivered {
		for len(m.hops) <= int(p.Hops) {
			m.hops = append(m.hops, 0)
		}
		m.hops[p.Hops]++
		if len(p.Payload) == 0 {
			continue
		}
		if _, err := unix.Write(n.tun, p.Payload); err != nil {
			m.drops.Refused++
		}
	}
	if slot.Next <= now {
		m.rouse(n)
	} else {
		m.wakeAt = min(m.wakeAt, slot.Next)
	}
}

func (m *mesh) transmit(n *node, d *deflect.Departure[[]byte]) {
	if m.loss > 0 && rand.Float64() < m.loss {
		m.drops.Lost++
		return
	}
	m.frame = appendFrame(m.frame[:0], &d.Packet)
	if err := unix.Sendto(n.wire, m.frame, 0, &unix.SockaddrLinklayer{
		Protocol: networkOrder(etherType), Ifindex: n.ports[d.Port], Halen: 6, Addr: [8]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff},
	}); err != nil {
		m.drops.Refused++
	}
}
