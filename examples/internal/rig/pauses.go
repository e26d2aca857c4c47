//go:build linux

package rig

import (
	"log/slog"
	"net/netip"
	"syscall"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

// Pauses stops each replica in turn, twice over, until the count has risen without it.
func (r *Rig) Pauses(count func() int) {
	r.t.Helper()
	for i := range 2 * len(r.replicas) {
		r.awaitProgress(count)
		process := r.replicas[i%len(r.replicas)].cmd.Process
		require.NoError(r.t, process.Signal(syscall.SIGSTOP))
		r.awaitProgress(count)
		require.NoError(r.t, process.Signal(syscall.SIGCONT))
	}
}

// Beside runs a second group, of one replica in the test's own process. Its host stays
// with the majority in Storm.
func (r *Rig) Beside(cluster string, group netip.AddrPort, service uic.Service) (replica *uic.Replica) {
	r.t.Helper()
	cfg := uic.Config{Cluster: cluster, Group: group, Name: "x", Peers: []string{"x"}, Key: r.key, Logger: slog.New(slog.DiscardHandler)}
	require.NoError(r.t, r.lan.Hosts[3].Do(func() (err error) {
		replica, err = uic.Start(cfg, service)
		return err
	}))
	r.t.Cleanup(func() { require.NoError(r.t, replica.Stop()) })
	return replica
}
