package site

// request is an entry, a departure or a message that has not come back yet.
type request struct {
	item   *Item
	origin *port
	seq    Seq  // in the origin's stream; zero for a departure that this site makes for it
	stale  bool // it bears a name that its site has lost
}

// sender is an entity, here or below, that has requests under way.
type sender struct {
	id      EntityID
	held    []*request
	climbed int
}

type requests struct {
	senders map[EntityID]*sender
	waiting []*sender        // those that hold any, in turn
	climbed map[Seq]*request // by their numbers in the stream to the parent

	held, ownBytes, climbedBytes int
}

func (rs *requests) sender(id EntityID) *sender {
	from := rs.senders[id]
	if from == nil {
		from = &sender{id: id}
		rs.senders[id] = from
	}
	return from
}

func (rs *requests) forgetIfIdle(from *sender) {
	if len(from.held) == 0 && from.climbed == 0 {
		delete(rs.senders, from.id)
	}
}

func (rs *requests) count(r *request, sign int) {
	if rs.held += sign; r.origin.role == roleEntity {
		rs.ownBytes += sign * r.item.Size()
	}
}

func (rs *requests) hold(r *request) {
	from := rs.sender(r.item.Who.ID)
	if len(from.held) == 0 {
		rs.waiting = append(rs.waiting, from)
	}
	from.held = append(from.held, r)
	rs.count(r, 1)
	r.origin.open++
}

func (rs *requests) climb(seq Seq, r *request) {
	rs.sender(r.item.Who.ID).climbed++
	rs.climbed[seq], rs.climbedBytes = r, rs.climbedBytes+r.item.Size()
}
