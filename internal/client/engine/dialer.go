package engine

import (
	"net/netip"
	"time"

	"github.com/urgc/urgc/internal/client/pipe"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// minPatience is the least silence after which a member is given up. A wrong
	// guess costs only some datagrams sent twice.
	minPatience = 60 * time.Millisecond
	// The least and the most time between probes of a quiet member.
	minProbe = 25 * time.Millisecond
	maxProbe = 500 * time.Millisecond

	// patientAbove is far more than waiting for company can add, so that cannot keep itself going.
	patientAbove = 5 * sessions.Gather

	minRedial = time.Millisecond
	maxRedial = 250 * time.Millisecond
)

// dialer makes the pipes to members, watches them, and gives up those that fail.
type dialer struct {
	cfg *Config
	dir *directory

	pipes     wire.PipeID
	channels  map[wire.PipeID]*channel
	latest    *channel // that was heard, which spares most look-ups
	silences  int      // pipes in a row that went silent
	failovers uint64

	frame []byte
	note  wire.Note
}

// channel is a pipe to one member.
type channel struct {
	*pipe.Pipe
	member  wire.Member
	addr    netip.AddrPort
	heardAt wire.Time
	served  bool // the member has answered, and with a majority
	broken  bool
	crowded bool // the member would rather not acknowledge what it is about to answer
	done    wire.Seq
}

// line is a place for a channel, which is dialled again when it fails.
type line struct {
	*channel
	redialAt wire.Time
	failures int
}

func (l *line) idle() bool { return l.channel == nil && l.failures == 0 }

// expect says how long answers usually take, and returns how long quiet is then no reason to probe.
func (l *line) expect(latency time.Duration) time.Duration {
	if l.channel == nil {
		return 0
	}
	if l.Slack = 0; l.crowded {
		l.Slack = min(2*latency, pipe.MaxSlack)
	}
	l.Header.Crowded = l.crowded && latency >= patientAbove
	return latency + l.Slack
}

// dial gives the line a channel to a member, if it has none and may have one. It
// returns when to try again, or wire.Never.
func (d *dialer) dial(now wire.Time, l *line, to *contact) wire.Time {
	switch {
	case l.channel != nil:
		return wire.Never
	case to == nil || !to.Addr.IsValid():
		d.dir.lost = true
		return wire.Never
	case now < l.redialAt:
		return l.redialAt
	}
	addr, group := to.Addr, d.dir.group
	d.pipes++
	l.channel = &channel{member: to.Member, addr: addr, heardAt: now}
	l.Pipe = pipe.New(now, d.cfg.MaxFrame(), to.roundTrip, func(s *wire.Segment) {
		d.frame = s.AppendHeader(d.frame[:0])
		d.cfg.Send(addr, group, d.frame, s.Payload)
	})
	l.Header.Pipe, d.channels[d.pipes] = d.pipes, l.channel
	return wire.Never
}

func (d *dialer) hangUp(l *line) {
	if l.channel != nil {
		l.Reset()
		delete(d.channels, l.Header.Pipe)
		l.channel, d.latest = nil, nil
	}
}

// abandon gives up a line's member.
func (d *dialer) abandon(now wire.Time, l *line) {
	if c := d.dir.contact(l.member.ID); c != nil {
		c.failedAt, c.heard = now+1, false
	}
	if l.served {
		l.failures = 0
	}
	l.redialAt = now + min(minRedial<<min(l.failures, 8), maxRedial) - minRedial
	l.failures++
	d.dir.lost = true
	d.failovers++
	d.hangUp(l)
}

func (d *dialer) receive(now wire.Time, from wire.MemberID, s *wire.Segment) {
	c := d.latest
	if c == nil || c.Header.Pipe != s.Pipe {
		c = d.channels[s.Pipe]
		d.latest = c
	}
	if c == nil || !s.Down || c.member.ID != from {
		return
	}
	epoch := c.Header.Epoch
	if c.broken || s.Reset && s.Epoch != epoch && epoch != 0 {
		return
	}
	// Under another epoch the member has forgotten the pipe and begun it again.
	if d.dir.heardAt = now; s.Reset || !s.Serving || epoch != 0 && s.Epoch != epoch {
		c.broken = true
		return
	}
	c.Header.Epoch, c.heardAt, c.served, c.done = s.Epoch, now, true, max(c.done, s.Done)
	c.crowded = s.Crowded
	d.dir.newest, d.dir.servedAt, d.silences = max(d.dir.newest, s.View), now, 0
	c.Receive(now, s)
}

func (d *dialer) patience(c *channel) time.Duration {
	return max(minPatience, min(8*c.Timeout(), c.Timeout()+time.Second))<<min(d.silences, 3) + c.Slack
}

// check hangs up on a member that has failed.
func (d *dialer) check(now wire.Time, l *line) {
	if l.channel == nil {
		return
	}
	silent := now-d.patience(l.channel) >= l.AskedAt()
	if silent {
		d.silences++
	}
	if silent || l.broken || d.dir.contact(l.member.ID) == nil {
		d.abandon(now, l)
	}
}

// flush sends what a line has, probes it after so much quiet, and returns when to
// come back.
func (d *dialer) flush(now wire.Time, l *line, quiet time.Duration) wire.Time {
	if l.channel == nil {
		return wire.Never
	}
	if l.broken {
		return now
	}
	l.Fit(d.cfg.MaxFrame(), d.cfg.FrameTo(l.addr))
	// A member vouches for a session only if it has heard from it.
	probeAt := l.heardAt + min(quiet, d.cfg.Lifetime/5)
	if now >= probeAt {
		l.Probe(now)
		probeAt = wire.Never
	}
	next := min(probeAt, l.Flush(now))
	if asked := l.AskedAt(); asked != wire.Never {
		next = min(next, max(asked+d.patience(l.channel), now))
	}
	return next
}

func (d *dialer) say(c *channel, op *wire.Op) {
	if op.Kind.Greets() {
		op.SetFeatures(d.cfg.Features)
	}
	d.frame = op.AppendHead(d.frame[:0])
	c.Write(d.frame, op.Data)
}

// hear returns the next note on a channel, or nil. It is valid until the next
// call, and its Data only until Pop.
func (d *dialer) hear(c *channel) *wire.Note {
	body, _, err := c.Peek(wire.MaxRecord)
	if body != nil {
		err = d.note.Decode(body)
	}
	if c.broken = c.broken || err != nil; body == nil || err != nil {
		return nil
	}
	return &d.note
}

// probeAll has the next flush of each pipe ask for a sign of life.
func (d *dialer) probeAll(now wire.Time) {
	d.silences = 0
	for _, c := range d.channels {
		c.heardAt = min(c.heardAt, now-maxProbe)
	}
}
