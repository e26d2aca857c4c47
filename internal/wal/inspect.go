package wal

import (
	"cmp"
	"fmt"

	"github.com/urgc/urgc/internal/wire"
)

// Inspect reads and checks every file of a directory, and changes none. It passes
// each segment to visit, with its checkpoint if it has one.
func Inspect(fs FS, visit func(*Segment, *wire.Checkpoint, *Contents) error) error {
	segments := &Segments{}
	o := &opener{directory: &directory{fs: fs}, segments: segments}
	if _, err := o.survey(); err != nil {
		return err
	} else if segments.Last() == nil {
		return fmt.Errorf("%w: it holds no log: name the directory that a member was given", ErrRefused)
	}
	for _, s := range segments.all {
		if err := cmp.Or(s.unread(), s.stateErr); err != nil {
			return err
		}
		var next *wire.Head
		if s != segments.Last() && !segments.Get(s.Number+1).headless {
			next = &segments.Get(s.Number + 1).Head
		}
		v, err := readSegment(fs, s.Number, next)
		if err == nil {
			v.Head.Fresh = s.Head.Fresh
		}
		var cp *wire.Checkpoint
		if err == nil && s.Checkpointed {
			cp, err = readCheckpoint(fs, s)
		}
		if err == nil && s.StateSize != 0 {
			err = checkBlob(fs, s.Number.name(stateSuffix))
		}
		if err == nil {
			err = visit(s, cp, v)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
