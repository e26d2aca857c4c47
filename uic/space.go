package uic

import (
	"time"

	"github.com/urgc/urgc/internal/wal"
)

// measureEvery spaces the looks at a disk's free space.
const measureEvery = time.Second

// space is what the file system of a data directory has left. Members are given equal
// disks and write the same log, so a disk that is too small stops them all at once.
type space struct {
	free     int64
	tooSmall bool
}

// watchSpace runs until the driver stops. It has a goroutine of its own, since the
// question blocks on a network file system that is away.
func (w *logWriter) watchSpace(d *driver, dir string) {
	ticker := time.NewTicker(measureEvery)
	defer ticker.Stop()
	for {
		var size int64
		// Taken afterwards, the size would count again what was written meanwhile.
		d.do(func() { size, _ = w.log.Segments.Usage() })
		if free, known := freeSpace(dir); known {
			d.do(func() { w.space = space{free, free < max(w.opt.Retain-size, 0)+wal.Headroom(w.opt.Retain)} })
		}
		select {
		case <-d.done:
			return
		case <-ticker.C:
		}
	}
}
