package wire

import "github.com/urgc/urgc/internal/wire/codec"

// Condition is what a member announces of its settings and its disk.
type Condition struct {
	Durable   bool
	Replies   bool // its table of sessions says that an application answers
	Behind    bool // its application reads from the disk, and nobody waits for it
	MinVoters int
	Disk      DiskCondition
	HasState  bool    `json:",omitzero"`
	Program   Program `json:",omitzero"`
}

// DiskCondition is zero for a member with no disk.
type DiskCondition struct {
	Bytes      int64
	FirstEvent Order // that can be read from the log, or zero
	FirstEntry Index // that the log holds
	// Incomplete says that it has yet to copy some of the log that others retain.
	Incomplete bool
	// Damaged says that some of its log cannot be read, and is not mended yet.
	Damaged bool
}

func (c *Condition) put(b []byte) []byte {
	d := &c.Disk
	b = codec.PutNumber(codec.PutFlags(b, c.Durable, c.Replies, d.Incomplete, d.Damaged, c.Behind, c.HasState, c.Program != ""), uint64(c.MinVoters))
	return c.Program.put(codec.PutNumber(codec.PutNumber(codec.PutNumber(b, uint64(d.Bytes)), d.FirstEvent), d.FirstEntry))
}

func (c *Condition) read(r *reader) {
	d := &c.Disk
	var named bool
	r.Flags(&c.Durable, &c.Replies, &d.Incomplete, &d.Damaged, &c.Behind, &c.HasState, &named)
	c.MinVoters, d.Bytes, d.FirstEvent, d.FirstEntry = r.Count(MaxMembers), int64(r.Number()), Order(r.Number()), Index(r.Number())
	c.Program = r.program(named)
}
