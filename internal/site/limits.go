package site

import "time"

// Every member of a site must compute the same, so to change a bound or a time here
// takes a new feature.
const (
	// TickLength is the least time between two ticks. They stop while the site does.
	TickLength = 250 * time.Millisecond

	// MaxMessage bounds a message, in bytes.
	MaxMessage = 1 << 20
	// MaxDepth bounds the sites above one.
	MaxDepth = 16
	// MaxChildren and MaxEntities bound those of one site.
	MaxChildren = 64
	MaxEntities = 4096
	// MaxChannels bounds the channels of a tree, since its top knows of each.
	MaxChannels = 1 << 16
	// MaxMembers bounds the entities in one channel.
	MaxMembers = 4096
	// MaxBatch bounds the entries of a batch.
	MaxBatch = 1024
	// MaxInput bounds an encoded input. The largest is a Reset that keeps every channel.
	MaxInput = 5 << 20
	// SendWindow is how much of its requests an entity, or a site, may have on their way.
	SendWindow = 4 << 20

	maxData = MaxMessage + 16
	maxPath = 255
	// batchBytes bounds a batch, but for the entry that fills it.
	batchBytes = 64 << 10

	second = Ticks(time.Second / TickLength)
)

// limits are variables so that the simulator can reach them with little traffic.
type limits struct {
	window      int // unacknowledged bytes at which a child or an entity holds others back
	overrun     int // and at which it is dropped at once
	stored      int // the same, for all queues together
	sendWindow  int
	held        int // bytes of its own entities' requests at which a site takes fewer, and at twice that none
	pooled      int // the size of a buffer that is reused
	channels    int
	members     int // of a channel
	memberships int // that a site lists, over all channels

	hold       Ticks // for which one may hold others back
	childLife  Ticks // of silence
	entityLife Ticks
	cutAfter   Ticks

	skipWait bool        // breaks the wait rule, to show that the checker notices
	placed   func(*Item) // shows the checker each entry and departure as it is ordered
}

var standard = limits{
	window: 8 << 20, overrun: 64 << 20, stored: 256 << 20, sendWindow: SendWindow, held: 64 << 20, pooled: PackBytes,
	channels: MaxChannels, members: MaxMembers, memberships: 1 << 18,
	hold: 10 * second, childLife: 60 * second, entityLife: 10 * second, cutAfter: 3 * second,
}
