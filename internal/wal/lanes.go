package wal

import (
	"cmp"
	"slices"
)

// Lane is a queue of jobs. One job of each lane may run at a time.
type Lane uint8

// The log has a lane to itself, so that a snapshot never delays a vote.
const (
	LaneWrite Lane = iota
	LaneChore
	LaneRead
	Lanes
)

// Job is work for the disk.
type Job struct {
	lane  Lane
	after Position // it waits until this is saved
	run   func() error
	done  func() // on success
	free  func() // whether it ran or not
	fs    FS
	err   error
}

// Run does the work. It may be called beside any method of the Log but Close.
func (j *Job) Run() {
	// If the directory has gone from under the job, that is the cause to name.
	if j.err = j.run(); j.err != nil {
		j.err = cmp.Or(verify(j.fs), j.err)
	}
}

// lanes holds the jobs that wait their turn. That of LaneWrite is made
// only as it is taken, so that it holds all that has gathered.
type lanes struct {
	queues  [Lanes][]*Job
	running [Lanes]bool
	err     error // that has ended the log
}

func (q *lanes) queue(job *Job) { q.queues[job.lane] = append(q.queues[job.lane], job) }

// ready reports whether a lane has a job, and all that it waits for is saved.
func (q *lanes) ready(lane Lane, saved Position) bool {
	return len(q.queues[lane]) != 0 && q.queues[lane][0].after <= saved
}

func (q *lanes) pop(lane Lane) *Job {
	job := q.queues[lane][0]
	q.queues[lane] = slices.Delete(q.queues[lane], 0, 1)
	return job
}

// drop frees the jobs that will never run.
func (q *lanes) drop() {
	for _, job := range slices.Concat(q.queues[:]...) {
		if job.free != nil {
			job.free()
		}
	}
	q.queues = [Lanes][]*Job{}
}
