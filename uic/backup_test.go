package uic_test

import (
	"bytes"
	"context"
	"flag"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/uic"
)

var backupTo = flag.String("write-backup", "", "write a backup in today's format to this new `file`")

func (n *node) backup() []byte {
	var file bytes.Buffer
	require.NoError(n.g.t, n.Backup(n.g.ctx, &file))
	return file.Bytes()
}

func TestRestoreUnderOtherNames(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		disk := g.durable()
		a, b, c := g.three(disk)
		require.ErrorIs(t, a.RemoveMember(g.ctx, "nobody"), uic.ErrNoMember) // so the log lists the members
		keyed := a.once("key", "once")
		b.fill(20, "/old")
		last := g.level(c, a, b)
		file := c.backup()
		closeAll(t, a, b, c)

		g.base.Peers, g.base.Cluster = []string{"x", "b"}, "other"
		cfg := g.base
		cfg.Name = "x"
		disk(&cfg)
		got, err := uic.Restore(cfg, bytes.NewReader(file))
		require.NoError(t, err)
		assert.Equal(t, last, got)

		x := g.open("x", disk).read()
		view := x.first(uic.KindView)
		g.until("x has its own view", func() bool { views := x.only(uic.KindView); view = views[len(views)-1]; return view.Order > last })
		assert.Equal(t, last+1, view.Order)
		assert.Equal(t, []string{"x"}, view.View.Members)
		newB := g.open("b", func(c *uic.Config) { c.DataDir = t.TempDir() }).read()
		g.untilView("b,x", x, newB)
		assert.Equal(t, keyed, newB.once("key", "once"))
		g.level(x, newB)
		assert.Equal(t, append(c.texts(), "level"), x.texts())
		assert.Empty(t, x.Status().Missing)
		assert.Empty(t, newB.Status().Missing)
	})
}

func TestEveryBackupFormatRestores(t *testing.T) {
	if *backupTo != "" {
		inBubble(t, func(t *testing.T, g *group) {
			dir := filepath.Join(t.TempDir(), "a")
			writeFixture(t, g, dir)
			a := g.replica(dir)
			g.until("it has replayed", func() bool { return a.Status().Order != 0 && !a.Status().Disk.Resuming })
			require.NoFileExists(t, *backupTo, "a fixture is never written again")
			require.NoError(t, os.WriteFile(*backupTo, a.backup(), 0o600))
		})
	}
	fixtures, err := filepath.Glob("testdata/backup*")
	require.NoError(t, err)
	require.NotEmpty(t, fixtures)
	for _, fixture := range fixtures {
		inBubble(t, func(t *testing.T, g *group) {
			file, err := os.ReadFile(fixture)
			require.NoError(t, err)
			withState, bare := t.TempDir(), t.TempDir()
			for _, dir := range []string{withState, bare} {
				_, err := uic.Restore(uic.Config{Name: "a", Peers: []string{"a"}, DataDir: dir}, bytes.NewReader(file))
				require.NoError(t, err)
			}
			assert.Empty(t, g.checkFixture(withState, bare).Status().Missing)
		})
	}
}

func TestRestoreRefusesAndLeavesNothing(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a", g.durable())[0].read()
		a.say("one")
		file := a.backup()
		closeAll(t, a)
		restore := func(dir string, file []byte, name string, peers ...string) error {
			_, err := uic.Restore(uic.Config{Name: name, Peers: peers, DataDir: dir}, bytes.NewReader(file))
			return err
		}

		dir := filepath.Join(t.TempDir(), "new")
		for i := 0; i < len(file); i += 23 {
			flipped := slices.Clone(file)
			flipped[i] ^= 1 << (i % 8)
			require.ErrorIs(t, restore(dir, flipped, "a", "a"), wal.ErrBadBackup, "byte %d", i)
			require.ErrorIs(t, restore(dir, file[:i], "a", "a"), wal.ErrBadBackup, "%d bytes", i)
		}
		require.ErrorIs(t, restore(dir, append(slices.Clone(file), 0), "a", "a"), wal.ErrBadBackup)
		for _, names := range [][]string{{"a"}, {"a", "b", "c"}, {"a b", "a b"}, {"a", "a", "a"}, {wal.UnfinishedName, wal.UnfinishedName}} {
			require.ErrorIs(t, restore(dir, file, names[0], names[1:]...), uic.ErrConfig, names)
		}
		require.NoDirExists(t, dir)

		used, strangers := filepath.Join(g.base.TempDir, "a"), t.TempDir()
		require.NoError(t, os.WriteFile(filepath.Join(strangers, "notes"), nil, 0o600))
		for _, dir := range []string{used, strangers} {
			before, _ := filepath.Glob(filepath.Join(dir, "*"))
			require.ErrorIs(t, restore(dir, file, "a", "a"), uic.ErrConfig)
			after, _ := filepath.Glob(filepath.Join(dir, "*"))
			assert.Equal(t, before, after)
		}
	})
}

func TestStuckBackupsAreBoundedAndStallNobody(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, _ := g.three(g.durable(), small)
		a.fill(80, "")
		last := a.say("last")
		var (
			readers [2]*io.PipeReader
			results [2]<-chan error
		)
		for i := range readers {
			r, w := io.Pipe()
			readers[i], results[i] = r, g.begin(func() error { defer w.Close(); return a.Backup(g.ctx, w) })
		}
		require.ErrorContains(t, a.Backup(g.ctx, io.Discard), "under way")
		b.fill(300, "")
		require.Greater(t, a.Status().Disk.Oldest, last)

		for i, r := range readers {
			got, err := uic.Restore(uic.Config{Name: "a", Peers: []string{"a"}, DataDir: t.TempDir()}, r)
			require.NoError(t, err)
			assert.Equal(t, last, got)
			require.NoError(t, <-results[i])
		}
		ended, cancel := context.WithCancel(g.ctx)
		cancel()
		require.ErrorIs(t, a.Backup(ended, io.Discard), context.Canceled)
	})
}

func TestBackupSaysWhyItCannot(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		require.ErrorContains(t, g.open("m").Backup(g.ctx, io.Discard), "no data directory")
		require.ErrorIs(t, g.open("w", g.durable()).Backup(g.ctx, io.Discard), wal.ErrNoLog)

		a := g.found("a", g.durable(), small)[0].read()
		a.fill(20, "")
		logs, _ := filepath.Glob(filepath.Join(g.base.TempDir, "a", "*.log"))
		data, err := os.ReadFile(logs[1])
		require.NoError(t, err)
		data[len(data)/2] ^= 1
		require.NoError(t, os.WriteFile(logs[1], data, 0o600))
		var file bytes.Buffer
		require.ErrorIs(t, a.Backup(g.ctx, &file), uic.ErrDamaged)
		_, err = wal.CheckBackup(&file, func(uint64, wal.Summary) {})
		require.ErrorContains(t, err, filepath.Base(logs[1]))
	})
}
