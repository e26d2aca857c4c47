package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic"
)

func logCommand() *cobra.Command {
	var (
		dir   string
		check bool
		l     listing
	)
	cmd := &cobra.Command{
		Use:   "log DIR",
		Short: "Check and print a data directory offline",
		Long: `Check every checksum in a stopped member's data directory, and print the events
that it retains as 'urgcnode run' does. A summary goes to standard error. Nothing
in the directory is changed.

Exit status: 0 the directory is whole, 1 it is damaged, 2 bad usage or a directory
that is missing, in use, or of a newer release.`,
		Example: `  urgcnode log /var/lib/urgc --json --from 1000
  urgcnode log /var/lib/urgc --check`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				dir = args[0] // the flag may come from a variable or a file
			}
			if dir == "" {
				return usagef("name a data directory, as in 'urgcnode log /var/lib/urgc'")
			}
			l.out.out, l.out.log = cmd.OutOrStdout(), slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
			if check {
				l.out.out = io.Discard
			}
			return l.run(dir, cmd.ErrOrStderr())
		},
	}
	f := cmd.Flags()
	f.StringVar(&dir, "data-dir", "", "another way to name the `DIR`")
	f.BoolVar(&l.out.json, "json", false, "print JSON Lines with order numbers, senders, changes of membership (views) and gaps")
	f.Uint64Var((*uint64)(&l.from), "from", 0, "print from the event with this `ORDER` number")
	f.BoolVar(&check, "check", false, "only check, and print no event")
	return cmd
}

// listing is one pass over a directory.
type listing struct {
	out  printer
	from wire.Order
	err  error // of the output

	reader      *clag.Reader
	first, last wire.Order
	snapshot    wire.Order
	segments    int
	bytes       int64
	end         *wal.Contents
}

func (l *listing) run(path string, summary io.Writer) error {
	dir, err := wal.ReadDir(path)
	if err == nil {
		defer dir.Close()
		err = wal.Inspect(dir, l.visit)
	}
	switch err = cmp.Or(err, l.out.flush()); {
	case errors.Is(err, wal.ErrRefused):
		return usagef("%s: %w", path, err)
	case errors.Is(err, wal.ErrDamaged):
		return fmt.Errorf("%s: %w", path, errors.Join(err, l.out.flush(),
			errors.New("keep the directory: once its member runs, it mends all but the last segment from the others")))
	case err != nil:
		return fmt.Errorf("%s: %w", path, errors.Join(err, l.out.flush()))
	}
	l.summarize(summary)
	return nil
}

func (l *listing) visit(s *wal.Segment, cp *wire.Checkpoint, v *wal.Contents) error {
	l.segments, l.bytes, l.end = l.segments+1, l.bytes+s.Size+s.StateSize, v
	if s.StateSize != 0 {
		l.snapshot = s.Order
	}
	if s.Head.Fresh {
		l.reader = nil
	}
	if l.reader == nil && cp != nil {
		l.reader = clag.NewReader(cp, l.event)
		if has := max(l.last, max(l.from, 1)-1); cp.Order > has {
			l.print(&uic.Indication{Kind: uic.KindGap, GapFrom: uic.Order(has + 1), Order: uic.Order(cp.Order)})
		}
	}
	if l.reader != nil {
		if err := l.reader.Read(v); err != nil {
			return fmt.Errorf("%w: %w", wal.ErrRefused, err)
		}
	}
	return l.err
}

func (l *listing) event(e *clag.Event) {
	if e.Order <= l.last {
		return // a join began again from an earlier checkpoint
	}
	if l.first, l.last = cmp.Or(l.first, e.Order), e.Order; e.Order < l.from {
		return
	}
	ind := uic.Indication{Kind: uic.KindMessage, Order: uic.Order(e.Order), Sender: e.Sender.Name, Subject: e.Subject, Data: e.Data, Session: uic.SessionID(e.Session)}
	if e.Kind == clag.EventView {
		ind.Kind, ind.View = uic.KindView, &uic.View{Number: uic.ViewNumber(e.View.Number), Members: e.View.Names(e.View.All())}
	}
	l.print(&ind)
}

func (l *listing) print(ind *uic.Indication) {
	if ind.More = true; l.err == nil {
		l.err = l.out.print(ind)
	}
}

func (l *listing) summarize(w io.Writer) {
	line := func(name, format string, args ...any) {
		_, _ = fmt.Fprintf(w, "%-9s %s\n", name, fmt.Sprintf(format, args...))
	}
	head, end := &l.end.Head, &l.end.End
	line("member", "%s, of the cluster %s", head.Self.Name, head.Cluster)
	if end.View != 0 && l.reader == nil {
		line("group", "%016x", head.Group)
	} else if end.View != 0 {
		view := l.reader.View()
		line("group", "%016x, last view %d %v", head.Group, view.Number, view.Names(view.All()))
		if view.Size() != len(end.Members) {
			var names []string
			for _, m := range end.Members {
				names = append(names, m.Name)
			}
			line("voters", "%v", names)
		}
	}
	if l.last != 0 {
		line("events", "%d to %d", l.first, l.last)
	} else {
		line("events", "none")
	}
	if l.snapshot != 0 {
		line("snapshot", "after event %d", l.snapshot)
	}
	if n := len(l.end.Pending); n != 0 {
		line("pending", "decisions accepted but not known to be final: %d", n)
	}
	if l.end.Torn != 0 {
		line("torn", "%d bytes of a write that did not finish; the member drops them when it starts", l.end.Torn)
	}
	line("checked", "%d bytes, segments: %d, no damage", l.bytes, l.segments)
}
