package uic_test

import (
	"crypto/fips140"
	"log/slog"
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

func TestAKeyIsRefusedWhereOnlyApprovedCiphersAreAllowed(t *testing.T) {
	if !fips140.Enforced() {
		again := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
		again.Env = append(os.Environ(), "GODEBUG=fips140=only")
		out, err := again.CombinedOutput()
		require.NoError(t, err, "%s", out)
		require.Contains(t, string(out), "--- PASS")
		return
	}
	refused := func(err error) {
		t.Helper()
		assert.ErrorIs(t, err, uic.ErrConfig)
		assert.ErrorContains(t, err, "use fips140=on")
	}
	key, network := uic.NewKey(), transport.NewNetwork(transport.NetworkOptions{})
	cfg := uic.Config{Name: "a", Peers: []string{"a"}, Key: key, Transport: network.Attach(), Logger: slog.New(slog.DiscardHandler)}
	_, err := uic.Open(cfg)
	refused(err)
	_, err = uic.Dial(t.Context(), uic.ClientConfig{Key: key, Transport: cfg.Transport})
	refused(err)

	// A program may exempt the member's goroutines, and then call it from its own.
	var member *uic.Member
	fips140.WithoutEnforcement(func() { member, err = uic.Open(cfg) })
	require.NoError(t, err)
	refused(member.SetKeys(uic.NewKey()))
	_, err = member.Request(t.Context(), uic.Message{Data: []byte("x")})
	assert.NoError(t, err)
	assert.NoError(t, member.Close())
}
