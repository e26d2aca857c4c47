package main

import (
	"io"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

type idleService struct{}

func (idleService) Apply(ind uic.Indication, reply func(uic.Order, []byte)) { reply(ind.Order, nil) }
func (idleService) Snapshot(io.Writer) error                                { return nil }
func (idleService) Restore(io.Reader) error                                 { return nil }

func TestLogTellsTheViewFromTheVoters(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		g := uictest.Start(t, 3, func(string) uic.Service { return idleService{} }, func(cfg *uic.Config) { cfg.DataDir = filepath.Join(dir, cfg.Name) })
		time.Sleep(2 * time.Second) // for the features
		g.Crash("c")
		time.Sleep(5 * time.Second)
		require.Equal(t, []string{"c"}, g.Replica("a").Member().Status().AbsentVoters)
	})
	status, _, stderr := invoke(t, "log", filepath.Join(dir, "a"), "--check")
	require.Equal(t, exitOK, status, stderr)
	assert.Contains(t, stderr, "last view 2 [a b]\nvoters    [a b c]\n")
}
