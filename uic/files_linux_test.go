package uic_test

import (
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

func TestSegmentsRollWhileTheProgramTakesEveryDescriptor(t *testing.T) {
	const alone = "TEST_IN_OWN_PROCESS"
	if os.Getenv(alone) == "" {
		again := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
		again.Env = append(os.Environ(), alone+"=1")
		out, err := again.CombinedOutput()
		require.NoError(t, err, "%s", out)
		require.Contains(t, string(out), "--- PASS")
		return
	}
	require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 64, Max: 64}))
	cfg := uic.Config{
		Name: "a", Peers: []string{"a"}, Insecure: true, DataDir: t.TempDir(),
		Transport: transport.NewNetwork(transport.NetworkOptions{}).Attach(), Logger: slog.New(slog.DiscardHandler),
	}
	small(&cfg)
	member, err := uic.Open(cfg)
	require.NoError(t, err)
	go func() {
		for _, err := range member.Indications(t.Context()) {
			if err != nil {
				return
			}
		}
	}()

	// As net/http's listener does, this tries again a moment after each refusal.
	full, stop, stopped := make(chan struct{}, 1), make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			if f, err := os.Open(os.DevNull); err == nil {
				defer f.Close()
				continue
			}
			select {
			case full <- struct{}{}:
			case <-time.After(5 * time.Millisecond):
			case <-stop:
				return
			}
		}
	}()
	<-full
	for range 200 {
		if _, err = member.Request(t.Context(), uic.Message{Data: make([]byte, 10<<10)}); err != nil {
			break
		}
	}
	close(stop)
	<-stopped
	require.NoError(t, err)
	assert.False(t, member.Status().Disk.Damaged)
	assert.NoError(t, member.Close())
	logs, err := filepath.Glob(filepath.Join(cfg.DataDir, "*.log"))
	require.NoError(t, err)
	assert.Greater(t, len(logs), 5)
}
