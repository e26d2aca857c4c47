//go:build linux

package harness

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/bench/internal/worker"
)

// probeBatch is what each write of the bare disk's measurement appends.
const probeBatch = 1 << 20

func (g *group) makeDataDir(setup *worker.Setup) (err error) {
	if g.Scenario != report.Durable && g.Scenario != report.DurableIdle && g.Scenario != report.DurableJobs && g.Scenario != report.Reads {
		return nil
	}
	if g.dataDir, err = os.MkdirTemp("", "urgc-bench-"); err != nil {
		return err
	}
	// A sync makes each round longer, so a peer needs more on the way to fill it.
	setup.DataDir, setup.Window = g.dataDir, 4*setup.Window
	var fs unix.Statfs_t
	if err := unix.Statfs(g.dataDir, &fs); err != nil || fs.Type != unix.TMPFS_MAGIC {
		return err
	}
	return fmt.Errorf("%s is in memory, where a sync costs nothing: set TMPDIR to a directory on a disk", os.TempDir())
}

// durable is throughput, and before it the limit that the disk sets: as many
// writers as members, which only append directly and sync, as the logs do.
func (g *group) durable(ctx context.Context) error {
	if g.System == report.URGC {
		var writers sync.WaitGroup
		rates, errs := make([]float64, g.Members), make([]error, g.Members)
		for i := range g.Members {
			writers.Go(func() { rates[i], errs[i] = probeDisk(filepath.Join(g.dataDir, fmt.Sprint("probe", i)), g.Length/2) })
		}
		writers.Wait()
		if err := errors.Join(errs...); err != nil {
			return err
		}
		for _, rate := range rates {
			g.run.Metrics[report.DiskLimit] += rate / float64(g.Members)
		}
	}
	return g.throughput(ctx)
}

// durableIdle is the latency of idle, and before it the time of one sync.
func (g *group) durableIdle(ctx context.Context) (err error) {
	if g.run.Metrics[report.SyncTime], err = probeSync(g.dataDir); err != nil {
		return err
	}
	if err := g.warmUp(ctx, g.living); err != nil {
		return err
	}
	return g.pingFromEach(ctx)
}

// probeSync returns the median microseconds to append a page and sync it.
func probeSync(dir string) (float64, error) {
	file, err := os.CreateTemp(dir, "probe")
	if err != nil {
		return 0, err
	}
	defer file.Close()
	page, times := make([]byte, 4096), make([]float64, 51)
	for i := range times {
		start := time.Now()
		_, err := file.Write(page)
		if err := errors.Join(err, unix.Fdatasync(int(file.Fd()))); err != nil {
			return 0, err
		}
		times[i] = 1e6 * time.Since(start).Seconds()
	}
	return report.SpreadOf(times).Median, nil
}

// probeDisk returns megabytes a second.
func probeDisk(path string, length time.Duration) (float64, error) {
	batch, err := worker.DirectBuffer(probeBatch)
	if err != nil {
		return 0, err
	}
	rand.Read(batch)
	file, err := worker.OpenDirect(path)
	if err != nil {
		return 0, err
	}
	defer file.Close() // its blocks are freed with the directory, after the run
	written, start := 0, time.Now()
	for ; err == nil && time.Since(start) < length; written += probeBatch {
		if _, err = file.Write(batch); err == nil {
			err = unix.Fdatasync(int(file.Fd()))
		}
	}
	return float64(written) / 1e6 / time.Since(start).Seconds(), err
}
