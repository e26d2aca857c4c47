package udp

import (
	"cmp"
	"encoding/binary"
	"log/slog"

	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/uic/transport"
)

const (
	// sendBatch is how many messages one call gives the kernel.
	sendBatch = 64
	// maxRunDatagrams is one under the least UDP_MAX_SEGMENTS of any kernel with
	// GSO. Older ones count the headers against it too, and their EINVAL for 64
	// full datagrams would turn GSO off.
	maxRunDatagrams = 63
	// maxRunBytes leaves room for every header under a device's 64 KiB limit,
	// beyond which the kernel would cut the run up in software.
	maxRunBytes = 65000
)

// sender turns packets into batches of kernel messages.
type sender struct {
	router *router
	log    *slog.Logger
	gso    bool
	// transmit is sendmmsg. Tests put a failing device in its place.
	transmit func([]mmsghdr) (int, unix.Errno)

	batch  outbox
	resend outbox // a refused run, as single datagrams
	err    error  // the first failure of this send
}

// outbox is a batch of messages, each a datagram or a run that GSO can take.
type outbox struct {
	count     int
	messages  [sendBatch]message
	headers   [sendBatch]mmsghdr
	envelopes [sendBatch]envelope
}

type message struct {
	route
	transport.Packet
}

func (s *sender) init(r *router, fd int, log *slog.Logger) {
	s.router, s.log = r, log
	s.transmit = func(headers []mmsghdr) (int, unix.Errno) { return mmsg(unix.SYS_SENDMMSG, fd, headers) }
	// A kernel from before GSO would ignore the control message, and send a
	// run as one datagram.
	_, err := unix.GetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT)
	s.gso = err == nil
	s.batch.init()
	s.resend.init()
}

func (o *outbox) init() {
	for i := range o.envelopes {
		o.envelopes[i].attach(&o.headers[i])
	}
}

// add appends a message. It is a run if data is longer than segment.
func (o *outbox) add(way route, data []byte, segment int) {
	header, e := &o.headers[o.count], &o.envelopes[o.count]
	header.Namelen = e.addr.set(way.to, way.zone)
	e.setPayload(data)
	control := appendSource(e.control.bytes()[:0], way)
	if len(data) > segment {
		var size []byte
		control, size = appendControl(control, unix.IPPROTO_UDP, unix.UDP_SEGMENT, 2)
		binary.NativeEndian.PutUint16(size, uint16(segment))
	} else {
		segment = 0
	}
	header.SetControllen(len(control))
	o.messages[o.count] = message{way, transport.Packet{Data: data, Segment: segment}}
	o.count++
}

// reset empties the outbox and lets go of the caller's bytes.
func (o *outbox) reset() {
	for i := range o.count {
		o.messages[i].Data = nil
		o.envelopes[i].setPayload(nil)
	}
	o.count = 0
}

func (s *sender) send(packets []transport.Packet) error {
	s.err = nil
	at := s.router.place.Load()
	for _, p := range packets {
		way, err := s.router.route(at, &p)
		if err != nil {
			s.err = cmp.Or(s.err, err)
			continue
		}
		p, some := at.fitting(p)
		if !some {
			continue
		}
		size := datagramSize(p)
		if s.gso && size > 0 {
			p.Segment = size * min(maxRunDatagrams, maxRunBytes/size)
		}
		for data := range p.Datagrams {
			s.batch.add(way, data, size)
			if s.batch.count == sendBatch {
				s.flush(&s.batch)
			}
		}
	}
	s.flush(&s.batch)
	return s.err
}

// flush sends an outbox, passing over the messages that fail, and reports
// whether all went. When sendmmsg stops early it drops the error, so the next
// call starts with the message that failed and learns why.
func (s *sender) flush(o *outbox) (all bool) {
	all = true
	for next := 0; next < o.count; {
		n, errno := s.transmit(o.headers[next:o.count])
		if errno == 0 {
			next += n
			continue
		}
		failed := o.messages[next]
		next, all = next+1, false
		if failed.Segment > 0 && (errno == unix.EIO || errno == unix.EINVAL || errno == errTooLarge) {
			s.resendSingly(failed, errno)
		} else if s.err == nil && errno != errTooLarge {
			s.err = sendError(failed.to, errno)
		}
	}
	o.reset()
	return all
}

// resendSingly sends a refused run without GSO. A bad destination or a narrow
// path draws the same errors, so GSO is blamed only if the datagrams go without it.
func (s *sender) resendSingly(run message, cause unix.Errno) {
	for datagram := range run.Datagrams {
		s.resend.add(run.route, datagram, run.Segment)
	}
	if s.flush(&s.resend) && s.gso && cause != errTooLarge {
		s.gso = false
		s.log.Info("UDP segmentation offload does not work here, and is now off", "interface", s.router.place.Load().link.Name, "error", cause)
	}
}

// A run, cut into datagrams, must fit in one outbox.
const _ = uint(sendBatch - maxRunDatagrams)
