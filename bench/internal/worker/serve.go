//go:build linux

package worker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// Serve obeys the harness until in ends. systems holds what this program can
// run, by [Setup.System].
func Serve(ctx context.Context, in io.Reader, out io.Writer, systems map[string]Opener) error {
	w := server{systems: systems}
	commands, answers := json.NewDecoder(in), json.NewEncoder(out)
	for {
		var c Command
		if err := commands.Decode(&c); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("read a command: %w", err)
		}
		status, err := w.obey(ctx, c)
		if err != nil {
			status.Error = err.Error()
		}
		if err := answers.Encode(status); err != nil {
			return fmt.Errorf("answer the harness: %w", err)
		}
	}
}

type server struct {
	systems  map[string]Opener
	member   Member
	sink     *Sink
	sender   *Sender
	meter    *Meter
	stopLoad func()
	repairs  Repairs // at the last mark
}

func (w *server) obey(ctx context.Context, c Command) (s Status, err error) {
	if (c.Op == OpOpen) != (w.member == nil) {
		return s, fmt.Errorf("got %q, but %q must come first, and once", c.Op, OpOpen)
	}
	switch c.Op {
	case OpOpen:
		err = w.open(c.Setup)
	case OpLoad:
		w.stopLoad()
		w.stopLoad = w.sender.Start(ctx, c.Load)
	case OpStop:
		w.stopLoad()
	case OpMark:
		s.Interval, err = w.meter.Mark(w.member.State().Daemon, c.WatchPauses)
		s.Interval.Repairs = w.repairsSinceMark()
	case OpRoute:
		router, ok := w.member.(Router)
		if !ok {
			return s, errors.New("this member is in no tree")
		}
		router.Bypass(c.Bypass)
	case OpPoll:
	default:
		err = fmt.Errorf("unknown command %q", c.Op)
	}
	if err != nil {
		return s, err
	}
	// Pending comes first, so that 0 means that the log holds all that was sent.
	s.State, s.Pending = w.member.State(), w.sender.Pending()
	s.First = w.sink.firstSinceMark()
	s.Log, err = w.sink.Log()
	return s, err
}

func (w *server) repairsSinceMark() *Repairs {
	member, ok := w.member.(Repairer)
	if !ok {
		return nil
	}
	was, now := w.repairs, member.Repairs()
	w.repairs = now
	return &Repairs{Repeated: now.Repeated - was.Repeated, Recoveries: now.Recoveries - was.Recoveries, NACKs: now.NACKs - was.NACKs}
}

func (w *server) open(setup Setup) error {
	open, ok := w.systems[setup.System]
	switch {
	case !ok:
		return fmt.Errorf("this program cannot run the system %q", setup.System)
	case setup.Size < MinSize:
		return fmt.Errorf("a message needs at least %d bytes, not %d", MinSize, setup.Size)
	case setup.Index < 0 || setup.Index >= len(setup.Addrs):
		return fmt.Errorf("a group of %d has no member %d", len(setup.Addrs), setup.Index)
	}
	sink := NewSink(setup.Index, len(setup.Addrs)+setup.Clients)
	sink.others = NewHistogram()
	member, err := open(setup, sink)
	if err != nil {
		return fmt.Errorf("start %s: %w", setup.System, err)
	}
	w.member, w.sink, w.meter, w.stopLoad = member, sink, NewMeter(sink), func() {}
	w.sender = NewSender(member, sink, setup.Size, setup.Window)
	return nil
}
