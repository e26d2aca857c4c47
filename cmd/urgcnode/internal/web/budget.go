package web

import (
	"os"

	"github.com/urgc/urgc/internal/wal"
)

const (
	// minConnections keeps the probes answering under a limit that leaves nothing over.
	minConnections, maxConnections = 8, 1024
	// maxStreams leaves most connections to posts and probes.
	maxStreams = 256
	// memberFiles is what a member opens as it runs, besides those that it has from its start:
	// segments, snapshots in transit, readers of the disk, name look-ups and scrapes.
	memberFiles = 48
	// backups is how many uic lets run at once.
	backups = 2
)

// budget shares out the process's descriptors. The member comes first, since one that
// cannot open its next segment loses its vote.
type budget struct {
	atStart int // open before any connection, some of them inherited
	durable bool
}

func newBudget(durable bool) budget {
	open, _ := os.ReadDir("/dev/fd") // where there is none, memberFiles has to do
	return budget{atStart: len(open), durable: durable}
}

// connections is asked each time, so that prlimit(1) takes effect on a running member.
func (b budget) connections() int {
	free := wal.FileLimit() - b.atStart - memberFiles
	if b.durable {
		free -= backups * wal.BackupFiles()
	}
	return min(max(free, minConnections), maxConnections)
}

func (b budget) streams() int { return min(b.connections()/4, maxStreams) }

// requests bounds the posts and streams under way. The rest of the connections can always
// be freed for a probe, a scrape or a status.
func (b budget) requests() int { return b.connections() * 3 / 4 }

// operations bounds them together with backups and removals, which a flood of posts must
// not shut out.
func (b budget) operations() int { return b.connections() * 7 / 8 }
