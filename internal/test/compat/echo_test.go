//go:build linux

package compat

import (
	"context"
	"io"
	"log"
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/uic"
)

const (
	echoes = "echoes" // a group that runs a service
	// asEcho makes the test binary its member, since only a process stays on a host.
	asEcho = "COMPAT_TEST_AS_ECHO"
)

func TestMain(m *testing.M) {
	if os.Getenv(asEcho) != "" {
		cfg := uic.Config{Name: "a", Peers: []string{"a"}, Cluster: echoes, Insecure: true, Interface: lab.Interface}
		log.Fatal(uic.Serve(context.Background(), cfg, echo{}))
	}
	harness.Main(m)
}

type echo struct{}

func (echo) Snapshot(io.Writer) error { return nil }
func (echo) Restore(io.Reader) error  { return nil }

func (echo) Apply(ind uic.Indication, reply func(uic.Order, []byte)) { reply(ind.Order, ind.Data) }

func (d *daemons) startEcho() {
	self, err := os.Executable()
	require.NoError(d, err)
	cmd := exec.CommandContext(d.Context(), self)
	cmd.Env = append(os.Environ(), asEcho+"=1")
	require.NoError(d, d.host.Start(cmd))
	d.Cleanup(func() { _ = cmd.Wait() })
}
