package wake

import (
	"os"
	"os/exec"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAWatchdogRunsOutOnceUnlessItIsStopped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start, late := time.Now(), make(chan time.Duration, 2*watchParts)
		tell := func() { late <- time.Since(start) }
		Watch(2*time.Second, tell)
		stopped := Watch(time.Second, tell)
		time.Sleep(time.Second - 1)
		stopped.Stop()
		time.Sleep(time.Minute)
		require.Len(t, late, 1)
		assert.Equal(t, 2*time.Second, <-late)
	})
}

func TestAWatchdogOutlastsAPauseOfTheProcess(t *testing.T) {
	const patience = 400 * time.Millisecond
	waker := exec.Command("sh", "-c", `until grep -q ') T ' /proc/$PPID/stat; do sleep 0.01; done; sleep 0.4; kill -CONT $PPID`)
	require.NoError(t, waker.Start())
	start, late := time.Now(), make(chan time.Duration)
	Watch(patience, func() { late <- time.Since(start) })
	require.NoError(t, syscall.Kill(os.Getpid(), syscall.SIGSTOP))
	assert.Greater(t, <-late, patience+patience/2)
	require.NoError(t, waker.Wait())
}
