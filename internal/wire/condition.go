package wire

// Condition is what a member announces of its settings and its disk.
type Condition struct {
	Durable   bool
	Replies   bool // its table of sessions says that an application answers
	Behind    bool // its application reads from the disk, and nobody waits for it
	MinVoters int
	Disk      DiskCondition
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
	b = putNumber(putFlags(b, c.Durable, c.Replies, d.Incomplete, d.Damaged, c.Behind), uint64(c.MinVoters))
	return putNumber(putNumber(putNumber(b, uint64(d.Bytes)), d.FirstEvent), d.FirstEntry)
}

func (c *Condition) read(r *reader) {
	d := &c.Disk
	r.flags(&c.Durable, &c.Replies, &d.Incomplete, &d.Damaged, &c.Behind)
	c.MinVoters, d.Bytes, d.FirstEvent, d.FirstEntry = r.count(MaxMembers), int64(r.number()), Order(r.number()), Index(r.number())
}
