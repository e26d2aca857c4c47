package sim

import (
	"github.com/urgc/urgc/internal/wal"
)

// drive runs the jobs of a process's log on its disk.
type drive struct {
	Disk *Disk // nil in a world without disks

	node *Node
	log  *wal.Log
	jobs [wal.Lanes]*wal.Job
}

// runDisk starts the jobs that wait. Each takes effect when it ends.
func (d *drive) runDisk() {
	if d.log == nil || !d.node.Alive() {
		return
	}
	for lane := range wal.Lanes {
		if job := d.log.Take(lane); job != nil {
			d.jobs[lane] = job
			d.node.w.After(d.node.w.SyncTakes/2+d.node.w.UpTo(d.node.w.SyncTakes), func() { d.endJob(lane, job) })
		}
	}
}

func (d *drive) endJob(lane wal.Lane, job *wal.Job) {
	if d.jobs[lane] != job {
		return
	}
	if wait := d.Disk.StallUntil - d.node.w.now; wait > 0 {
		d.node.w.After(min(wait, 50*ms), func() { d.endJob(lane, job) })
		return
	}
	job.Run()
	d.jobs[lane] = nil
	d.log.Finish(job)
	d.node.wakeBy(d.node.w.now)
}

// haltDisk stops each job that is under way at some point of its work.
func (d *drive) haltDisk() {
	for lane, job := range d.jobs {
		if d.jobs[lane] = nil; job != nil {
			d.Disk.fuse = 1 + d.node.w.Rand.IntN(pick(d.node.w.Rand, 3, 12))
			job.Run()
			d.Disk.fuse, d.Disk.dead = 0, false
		}
	}
}

// drainDisk does all that is left at once.
func (d *drive) drainDisk() {
	for lane, job := range d.jobs {
		if d.jobs[lane] = nil; job != nil {
			job.Run()
			d.log.Finish(job)
		}
	}
	for !d.log.Idle() {
		for lane := range wal.Lanes {
			if job := d.log.Take(lane); job != nil {
				job.Run()
				d.log.Finish(job)
			}
		}
	}
}
