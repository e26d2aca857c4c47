package wal

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/urgc/urgc/internal/wire"
)

// UnfinishedName owns every segment of a restore but the last, which appears whole or
// not at all. So no member opens a directory in which a restore was cut off.
const UnfinishedName = "unfinished-restore"

// restoreBatch is about how much of a restore waits for the disk.
const restoreBatch = 4 << 20

// Restore fills an empty directory from a backup.
type Restore struct {
	fs  FS
	log *Log

	held       []wire.Seq // by rank, in the last segment
	waiting    int
	checkpoint []byte
	state      *Incoming
}

// CheckEmpty refuses a directory that holds more than an unfinished restore.
func CheckEmpty(fs FS) error {
	_, err := leftovers(fs)
	return err
}

// leftovers lists the files of an unfinished restore.
func leftovers(fs FS) ([]string, error) {
	names, err := fs.List()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrRefused, err)
	}
	names = slices.DeleteFunc(names, func(name string) bool { return name == lockName || name == "lost+found" })
	slices.Sort(names)
	var unfinished bool
	for _, name := range slices.Backward(names) {
		if strings.HasSuffix(name, logSuffix) {
			unfinished = isUnfinished(fs, name)
			break
		}
	}
	for _, name := range names {
		if _, _, ours := parseName(name); !ours || !unfinished && name != Number(1).name(logSuffix)+tempSuffix {
			return nil, fmt.Errorf("%w: it holds %.80q, and was left as it is: restore into a new or empty directory", ErrRefused, name)
		}
	}
	return names, nil
}

func isUnfinished(fs FS, segment string) bool {
	blob, err := openBlob(fs, segment)
	if err != nil {
		return false
	}
	defer blob.Close()
	var head wire.Head
	return head.Decode(blob.next()) == nil && head.Self.Name == UnfinishedName
}

// discard removes an unfinished restore. The last segment goes last, so that what a
// crash leaves is still known for one.
func discard(fs FS) error {
	names, err := leftovers(fs)
	if err != nil {
		return err
	}
	isLog := func(name string) bool { return strings.HasSuffix(name, logSuffix) }
	if err := removeFiles(fs, slices.DeleteFunc(slices.Clone(names), isLog)); err != nil {
		return err
	}
	return removeFiles(fs, slices.DeleteFunc(names, func(name string) bool { return !isLog(name) }))
}

// BeginRestore readies a directory that CheckEmpty accepts. End with Commit or Abandon.
func BeginRestore(fs FS, cluster string, salt uint32) (*Restore, error) {
	if err := discard(fs); err != nil {
		return nil, err
	}
	log, err := Open(fs, Options{Cluster: cluster, Salt: salt, Retain: math.MaxInt64})
	return &Restore{fs: fs, log: log}, err
}

// Unpack saves all that a backup holds.
func (r *Restore) Unpack(backup io.Reader) (Summary, error) {
	f, err := newFrameReader(backup)
	if err != nil {
		return Summary{}, err
	}
	for f.kind != frameEnd {
		body, err := f.next()
		if err != nil {
			return Summary{}, err
		}
		if !r.endBlobs(f.kind) || len(r.checkpoint) > wire.MaxCheckpoint {
			return Summary{}, f.bad("a checkpoint cannot be read")
		}
		switch f.kind {
		case frameHead:
			r.Roll(f.head)
		case frameCheckpoint:
			r.checkpoint = append(r.checkpoint, body...)
		case frameState:
			if r.state == nil {
				r.state = r.log.Checkpoints.Receive()
			}
			_, _ = r.state.Write(body) // save reports it
		case frameChunk:
			r.AddChunk(wire.Rank(body[0]), body[1:])
		case frameEntry:
			r.AddEntry(&f.entry)
		default:
		}
		if r.waiting += frameHeader + len(body); r.waiting > restoreBatch || f.kind == frameEnd {
			if err := r.save(); err != nil {
				return Summary{}, err
			}
		}
	}
	if !r.log.Health.Restorable() {
		return Summary{}, f.bad("it lacks the checkpoint or the snapshot to start from")
	}
	return f.summary, nil
}

// endBlobs saves the checkpoint or the snapshot that a frame of another kind ends.
func (r *Restore) endBlobs(next frameKind) bool {
	if r.checkpoint != nil && next != frameCheckpoint {
		var cp wire.Checkpoint
		if cp.Decode(r.checkpoint) != nil {
			return false
		}
		r.log.Checkpoints.Save(r.log.Segments.Last(), cp.Order, r.checkpoint)
		r.checkpoint = nil
	}
	if r.state != nil && next != frameState {
		r.state.Commit()
		r.state = nil
	}
	return true
}

// Roll begins a segment.
func (r *Restore) Roll(head wire.Head) {
	head.Self.Name, r.held = UnfinishedName, slices.Clone(head.Frontier)
	r.log.Roll(head, func() {})
}

// AddChunk adds the next chunk of a source, and returns its number.
func (r *Restore) AddChunk(source wire.Rank, chunk []byte) wire.Seq {
	r.held[source]++
	r.log.Backlog.AddChunk(source, r.held[source], chunk)
	return r.held[source]
}

// AddEntry adds the next final entry.
func (r *Restore) AddEntry(e *wire.Entry) {
	r.log.Backlog.AddEntry(e)
	r.log.Backlog.AddFinal(e.Stamp)
}

func (r *Restore) save() error {
	for r.waiting = 0; !r.log.Idle(); {
		for lane := range Lanes {
			if job := r.log.Take(lane); job != nil {
				job.Run()
				if r.log.Finish(job); job.err != nil {
					return fmt.Errorf("cannot write to the data directory: %w: make room or mend the disk, and restore again", job.err)
				}
			}
		}
	}
	return r.log.Err()
}

// Commit gives the directory to the owner of its last segment, once all else is saved.
func (r *Restore) Commit(last wire.Head, vote wire.Vote) error {
	if err := r.save(); err != nil {
		return err
	}
	r.log.Roll(last, func() { r.log.Backlog.AddVote(vote) })
	return cmp.Or(r.save(), r.log.Close()())
}

// Abandon removes what was written, unless Commit got as far as to make it whole.
func (r *Restore) Abandon() error {
	_ = r.log.Close()() // the files go anyway
	if err := discard(r.fs); !errors.Is(err, ErrRefused) {
		return err
	}
	return nil
}
