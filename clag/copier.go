package clag

import (
	"bytes"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// copyRate bounds the bytes a second that a member copies.
	copyRate = 8 << 20
	// copyPatience is how long a donor may say that it is still making the stretch.
	copyPatience = 30 * time.Second
	// lookEvery is how often a member that lacks something looks for a donor. After
	// all have been asked in vain it rests for copyRest.
	lookEvery = 50 * time.Millisecond
	copyRest  = 2 * time.Second
)

// copier gets from other members' disks what this member's lacks: whatever is damaged,
// and then the past, backwards from where it joined. It pulls one stretch at a time.
type copier struct {
	cfg        *Config
	port       *port
	standing   *standing
	disk       *diskStorage // nil if there is none
	negotiator *negotiator
	donor      copyDonor

	need     wal.Need
	donors   []wire.MemberID // that are still to be asked for it
	silence  bool            // one that was asked has not answered
	pull     *copyPull
	busy     bool // the disk works on it
	attempts wire.Attempt
	retries  int
	lastFrom wire.MemberID // the donor that last delivered
	lookAt   wire.Time
	retryAt  wire.Time // of what was given up
	pastAt   wire.Time
	surveyAt wire.Time
	full     *wal.Segment // the first, if the stretch before it did not fit
	timer    retryTimer
}

// copyPull is the transfer of one stretch from one donor.
type copyPull struct {
	*puller
	from           wire.MemberID
	id             uint64 // that the first piece came with
	stretch        bytes.Buffer
	since, heardAt wire.Time
	paceAt         wire.Time
}

func newCopier(cfg *Config, out *port, st *standing, store storage, n *negotiator) *copier {
	disk, _ := store.(*diskStorage)
	return &copier{
		cfg: cfg, port: out, standing: st, disk: disk, negotiator: n, donor: copyDonor{port: out, disk: disk},
		attempts: wire.Attempt(cfg.NewGroup >> 8), // so that no two runs count alike
	}
}

func (c *copier) onFrame(now wire.Time, from wire.MemberID, frame []byte) error {
	var m wire.Copy
	if err := m.Decode(frame); err != nil || c.cfg.Features == 0 {
		return wire.ErrMalformed
	}
	switch p := c.pull; {
	case m.Step == wire.CopyAsk:
		c.donor.onAsk(now, from, &m)
	case p == nil || from != p.from:
	case m.Step == wire.CopyAbsent && m.Pull.Attempt == c.attempts:
		c.pull = nil
	case m.Step == wire.CopyPiece && m.Piece.Attempt == c.attempts:
		return c.onPiece(now, p, &m.Piece)
	}
	return nil
}

func (c *copier) onPiece(now wire.Time, p *copyPull, piece *wire.Piece) error {
	switch {
	case piece.Total > wal.MaxStretch:
		return wire.ErrMalformed
	case p.sized && (piece.Pending || piece.Snapshot != p.id):
		return nil // if the donor has lost the stretch, this ends as silence does
	case !c.need.Mends() && !piece.Pending && !c.disk.log.Retention.HasRoom(int64(piece.Total)):
		c.pull, c.donors, c.full = nil, nil, c.disk.log.Segments.First()
		return nil
	}
	before := p.offset
	p.id, p.heardAt = piece.Snapshot, now
	done, err := p.take(now, piece)
	p.paceAt += time.Duration(p.offset-before) * time.Second / copyRate
	if done {
		c.pull, c.lastFrom, c.lookAt = nil, p.from, p.paceAt
		c.install(p.stretch.Bytes())
	}
	return err
}

func (c *copier) install(stretch []byte) {
	c.busy = true
	c.disk.log.Mender.Install(c.need, stretch, func(ok bool) {
		if c.busy = false; ok {
			c.need, c.donors = wal.Need{}, nil
		}
	})
}

func (c *copier) step(now wire.Time) wire.Time {
	if c.disk == nil {
		return wire.Never
	}
	c.donor.tidy(now)
	log := c.disk.log
	if cp := log.Health.TakeStart(); cp != nil && !c.standing.zombie {
		found := log.Found()
		// Replies that came with a snapshot, or were carried over at once, found no request to go with.
		c.negotiator.delivery.rewind(cp, found.State == nil && found.Start.Order < found.After)
	}
	if p := c.pull; p != nil && (now-p.heardAt > donorTimeout || !p.sized && now-p.since > copyPatience) {
		c.pull, c.silence = nil, true
	}
	if c.pull == nil && !c.busy && now >= c.lookAt {
		c.advance(now)
	}
	switch p := c.pull; {
	case p != nil:
		if now >= max(p.askAt, p.paceAt) {
			p.paceAt = now
			ask := wire.Copy{Step: wire.CopyAsk, Stretch: c.need.Stretch, Pull: p.ask(now, &c.timer)}
			ask.Pull.Attempt = c.attempts
			c.port.post(p.from, ask.AppendHeader(c.port.frame), nil)
		}
		return max(p.askAt, p.paceAt)
	case c.busy || c.lookAt <= now:
		return wire.Never
	default:
		return c.lookAt
	}
}

// advance turns to the next donor, or else to the next need.
func (c *copier) advance(now wire.Time) {
	if c.need != (wal.Need{}) && len(c.donors) == 0 {
		c.giveUp(now)
	}
	if c.need == (wal.Need{}) && !c.choose(now) {
		return
	}
	if len(c.donors) == 0 {
		c.giveUp(now)
		c.lookAt = now + lookEvery
		return
	}
	from := c.donors[0]
	if c.donors = c.donors[1:]; from != c.cfg.Self.ID {
		p := &copyPull{from: from, since: now, heardAt: now}
		p.puller = newPuller(c.cfg, from, wire.PieceHeader+wire.CopyHeader, wire.BlobCheckpoint, &p.stretch)
		c.pull, c.attempts = p, c.attempts+1
		return
	}
	c.busy = c.disk.log.Archive.Extract(c.need.Stretch, newReplayer, func(stretch []byte) {
		if c.busy = false; stretch != nil {
			c.install(stretch)
		}
	})
	c.lookAt = now + time.Millisecond
}

// giveUp ends a need that nobody has met. Silence proves nothing, so after any
// the log is not taken for lost.
func (c *copier) giveUp(now wire.Time) {
	if !c.need.Mends() {
		c.pastAt = now + copyRest
	} else {
		c.disk.log.Mender.GiveUp(&c.need, !c.silence)
		c.retryAt = now + copyRest
	}
	c.need = wal.Need{}
}

// choose takes up the next need, if there is one.
func (c *copier) choose(now wire.Time) bool {
	log := c.disk.log
	var holders []wire.MemberID
	if !c.disk.complete || now >= c.surveyAt {
		holders, c.surveyAt = c.survey(), now+lookEvery
	}
	need, ok := log.Mender.NextMend()
	if !ok && now >= c.retryAt {
		c.retries++
		need, ok = log.Mender.Retry(c.retries)
	}
	if c.silence = false; ok {
		holders = c.menders()
	} else if len(holders) != 0 && now >= c.pastAt {
		need, ok = log.Mender.Past()
	}
	if !ok {
		if !c.disk.complete {
			c.lookAt = now + lookEvery
		}
		return false
	}
	// Each newcomer begins with another donor, and stays with the one that delivers.
	if first := slices.Index(holders, c.lastFrom); len(holders) != 0 {
		if first < 0 {
			first = int(uint64(c.cfg.Self.ID>>1) % uint64(len(holders)))
		}
		holders = slices.Concat(holders[first:], holders[:first])
	}
	if c.need, c.donors = need, holders; need.Local() {
		c.donors = slices.Insert(holders, 0, c.cfg.Self.ID)
	}
	return true
}

// survey settles whether the log is complete, and returns the members that have more of the past.
func (c *copier) survey() (holders []wire.MemberID) {
	log := c.disk.log
	if c.full == log.Segments.First() || !log.Retention.LacksPast() {
		c.disk.complete = true
		return nil
	}
	first := log.Segments.FirstEvent()
	var unknown, vouched bool
	for _, m := range c.standing.gc.View().Members {
		if m.ID == c.cfg.Self.ID {
			continue
		}
		peer, known := c.negotiator.condition(m.ID)
		unknown, vouched = unknown || !known, vouched || known && peer.Durable && !peer.Disk.Incomplete
		if has := peer.Disk.FirstEvent; has != 0 && has < first {
			holders = append(holders, m.ID)
		}
	}
	// To hold what a complete member holds is to be complete, whoever is silent.
	c.disk.complete = first != 0 && len(holders) == 0 && (!unknown || vouched || log.Retention.NearlyFull())
	return holders
}

// menders are the members that may be asked to mend.
func (c *copier) menders() (ids []wire.MemberID) {
	for _, m := range c.standing.gc.View().Members {
		switch {
		case m.ID == c.cfg.Self.ID:
		case c.cfg.Features != 0 && (c.standing.pledged != 0 || c.negotiator.profile(m.ID).Has != 0):
			ids = append(ids, m.ID)
		default:
			c.silence = true // it may be of the first release, which would not understand
		}
	}
	return ids
}

// Damage describes what is damaged on the disk and not mended yet, or is nil.
func (e *Entity) Damage() error {
	if disk := e.copier.disk; disk != nil {
		return disk.log.Health.Damage()
	}
	return nil
}

// TakeDamage returns the damage that has been found since the last call, mended or not.
func (e *Entity) TakeDamage() []error {
	if disk := e.copier.disk; disk != nil {
		return disk.log.Health.TakeNews()
	}
	return nil
}

// DiskCondition is what this member tells the others of its disk.
func (e *Entity) DiskCondition() wire.DiskCondition { return e.storage.condition() }
