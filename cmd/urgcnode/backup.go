package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/cmd/urgcnode/internal/web"
	"github.com/urgc/urgc/internal/wal"
)

const (
	progressEvery = time.Second
	// syncEvery keeps a backup on the member's own disk from delaying the member's
	// syncs with one long one.
	syncEvery = 8 << 20
)

func backupCommand() *cobra.Command {
	var a asker
	cmd := &cobra.Command{
		Use:   "backup FILE --http HOST:PORT",
		Short: "Write a checked copy of a running member's log and snapshot",
		Long: `Write the log and the snapshot of a member that runs with --data-dir and --http to
FILE, for 'urgcnode restore'. The group goes on meanwhile. The copy has every retained
event that the member had confirmed when it began.

FILE appears only once it is checked and synced, and only its owner can read it. An
existing file is never overwritten. Progress goes to standard error.

Exit status: 0 success, 1 failure, 2 bad usage or settings.`,
		Example: `  urgcnode backup monday.backup --http 127.0.0.1:8080`,
		Args:    oneFile("name one file to write, as in 'urgcnode backup monday.backup'"),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, stop := untilStopped(cmd.Context())
			defer stop()
			return backUp(ctx, &a, args[0], cmd.ErrOrStderr())
		},
	}
	a.register(cmd.Flags(), time.Minute)
	cmd.Flags().Lookup("timeout").Usage = "how long the member may send nothing; 0 is for ever"
	return cmd
}

func oneFile(cure string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) != 1 || args[0] == "" || args[0] == "-" {
			return errors.New(cure)
		}
		return nil
	}
}

func backUp(ctx context.Context, a *asker, path string, log io.Writer) error {
	file, err := newWholeFile(path)
	if err != nil {
		return err
	}
	defer file.abandon()
	body, err := a.download(ctx, "v1/backup", web.BackupType)
	if err != nil {
		return err
	}
	defer body.Close()
	report := progress{to: log, at: time.Now()}
	var done, of uint64
	summary, err := wal.CheckBackup(watchedReader{io.TeeReader(body, file), func() {
		report.show("%.1f MiB written, %d of %d segments done", mebibytes(file.size), done, of)
	}}, func(n uint64, s wal.Summary) { done, of = n, s.Segments })
	if err != nil {
		return fmt.Errorf("%q was not written: %s", path, printable(err.Error()))
	}
	if err := file.publish(); err != nil {
		return err
	}
	_, _ = fmt.Fprintf(log, "Wrote %q: %.1f MiB, checked, with the events from %d to at least %d.\n", path, mebibytes(file.size), summary.First, summary.Last)
	return nil
}

// download returns the body of an answer of any length. The timeout is for each silence.
func (h *asker) download(ctx context.Context, path, contentType string) (io.ReadCloser, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	body := &patientBody{ctx: ctx, cancel: cancel, patience: time.Duration(h.timeout)}
	request, client, err := h.prepare(ctx, http.MethodGet, path)
	if err != nil {
		return nil, err
	}
	stop := body.watch()
	response, err := client.Do(request) //nolint:bodyclose // body closes it
	if stop(); err != nil {
		return nil, explainAnswer(nil, nil, err, false)
	}
	if body.body = response.Body; response.StatusCode == http.StatusOK && response.Header.Get("Content-Type") == contentType {
		return body, nil
	}
	defer body.Close()
	text, err := io.ReadAll(io.LimitReader(body, maxAnswer))
	return nil, explainAnswer(response, text, err, false)
}

// patientBody ends a request when one read of its answer takes too long.
type patientBody struct {
	ctx      context.Context
	cancel   context.CancelCauseFunc
	patience time.Duration
	body     io.ReadCloser
}

func (b *patientBody) watch() (stop func() bool) {
	if b.patience == 0 {
		return func() bool { return false }
	}
	return time.AfterFunc(b.patience, func() {
		b.cancel(fmt.Errorf("nothing came for %v, which is the --timeout", b.patience))
	}).Stop
}

func (b *patientBody) Read(p []byte) (int, error) {
	defer b.watch()()
	n, err := b.body.Read(p)
	if err != nil && b.ctx.Err() != nil {
		err = context.Cause(b.ctx)
	}
	return n, err
}

func (b *patientBody) Close() error {
	b.cancel(nil)
	return b.body.Close()
}

// watchedReader calls a function before each read.
type watchedReader struct {
	io.Reader
	before func()
}

func (r watchedReader) Read(p []byte) (int, error) {
	r.before()
	return r.Reader.Read(p)
}

// progress shows at most one line in each progressEvery.
type progress struct {
	to io.Writer
	at time.Time
}

func (p *progress) show(format string, args ...any) {
	if time.Since(p.at) >= progressEvery {
		p.at = time.Now()
		_, _ = fmt.Fprintf(p.to, format+"\n", args...)
	}
}

func mebibytes(size int64) float64 { return float64(size) / (1 << 20) }

// wholeFile is a new file that gets its name only once it is all on disk.
type wholeFile struct {
	path         string
	temp         *os.File
	size, synced int64
}

func errExists(path string) error {
	return fmt.Errorf("%q already exists and was left as it is; choose another name", path)
}

func newWholeFile(path string) (*wholeFile, error) {
	if _, err := os.Lstat(path); err == nil {
		return nil, errExists(path)
	}
	temp, err := os.CreateTemp(filepath.Dir(path), ".urgcnode-backup-*.partial") // with mode 0600
	if err != nil {
		return nil, usagef("cannot write %q: %w; name a file in a directory that this user can write to", path, err)
	}
	return &wholeFile{path: path, temp: temp}, nil
}

func (f *wholeFile) Write(p []byte) (int, error) {
	n, err := f.temp.Write(p)
	if f.size += int64(n); err == nil && f.size-f.synced >= syncEvery {
		f.synced, err = f.size, f.temp.Sync()
	}
	return n, err
}

func (f *wholeFile) publish() error {
	err := errors.Join(f.temp.Sync(), f.temp.Close())
	if err == nil {
		err = renameNew(f.temp.Name(), f.path)
	}
	if errors.Is(err, fs.ErrExist) {
		return errExists(f.path)
	}
	if err == nil {
		err = wal.SyncDir(filepath.Dir(f.path))
	}
	if err != nil {
		return fmt.Errorf("cannot save %q: %w; make room or mend the disk, and back up again", f.path, err)
	}
	return nil
}

// renameNew renames a file, but not over another. Only where the file system has no
// hard links is there an instant between the check and the rename.
func renameNew(from, to string) error {
	if os.Link(from, to) == nil {
		return os.Remove(from)
	}
	if _, err := os.Lstat(to); err == nil {
		return fs.ErrExist
	}
	return wal.RenameFile(from, to)
}

// abandon does nothing after publish.
func (f *wholeFile) abandon() { _, _ = f.temp.Close(), os.Remove(f.temp.Name()) }
