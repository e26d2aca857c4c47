package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/internal/cli/config"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/uic"
)

func restoreCommand() *cobra.Command {
	var (
		cfg   uic.Config
		peers []string
	)
	cmd := &cobra.Command{
		Use:   "restore FILE --data-dir DIR --peers NAMES",
		Short: "Make a data directory for a new group from a backup",
		Long: `Check a backup, and make of it a directory from which 'urgcnode run' starts a new
group with the same events and order numbers. It needs no network.

Stop the old group first, and restore on one host only. The other --peers join
with empty directories. Nothing is overwritten, and a restore that failed or was
cut off can be repeated.

Exit status: 0 success, 1 failure or a damaged backup, 2 bad usage or settings, or
a directory that is not empty.`,
		Example: `  urgcnode restore monday.backup --data-dir /var/lib/urgc --name a --peers a,b,c
  urgcnode restore monday.backup --config /etc/urgc/urgcnode.toml`,
		Annotations: map[string]string{config.Like: "run"},
		Args:        oneFile("name one backup to read, as in 'urgcnode restore monday.backup'"),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if cfg.DataDir == "" || len(peers) == 0 {
				return usagef("give --data-dir and --peers, as 'urgcnode run' will get them")
			}
			if cfg.Name, err = nameOrHost(cfg.Name); err != nil {
				return err
			}
			if cfg.Peers, err = parsePeers(peers); err != nil {
				return err
			}
			signal.Ignore(syscall.SIGPIPE) // a closed reader of the progress is no reason to stop
			return restore(cfg, args[0], cmd.ErrOrStderr())
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&cfg.DataDir, "data-dir", "", "the `DIR` to fill, which must be new or empty")
	f.StringVar(&cfg.Name, "name", "", "the `NAME` of the member that will run there (default: the host name)")
	f.StringArrayVar(&peers, "peers", nil, "the `NAMES` of the new group's first members, as in a,b,c, with --name among them")
	f.StringVar(&cfg.Cluster, "cluster", "urgc", "the new group's cluster `NAME`")
	return cmd
}

func restore(cfg uic.Config, path string, log io.Writer) error {
	file, err := os.Open(path)
	if err != nil {
		return usagef("%w; name a file that 'urgcnode backup' wrote", err)
	}
	defer file.Close()
	report := progress{to: log, at: time.Now()}
	last, err := uic.Restore(cfg, watchedReader{file, func() {
		if at, err := file.Seek(0, io.SeekCurrent); err == nil { // a pipe does not say
			report.show("%.1f MiB restored", mebibytes(at))
		}
	}})
	if errors.Is(err, wal.ErrBadBackup) {
		return fmt.Errorf("%s: %s; nothing was restored, so use another copy or an earlier backup", path, printable(err.Error()))
	} else if err != nil {
		return err
	}
	_, _ = fmt.Fprintf(log, "Restored the events up to %d into %q. Run %s there with --peers %s, and the others with empty directories.\n",
		last, cfg.DataDir, cfg.Name, strings.Join(cfg.Peers, ","))
	return nil
}
