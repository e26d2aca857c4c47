// Package labtest gives a test a LAN of its own.
package labtest

import (
	"errors"
	"os"
	"testing"

	"github.com/urgc/urgc/internal/test/lab"
)

// New builds a LAN that closes when the test ends. Where namespaces cannot be
// made it calls [Skip].
func New(tb testing.TB, hosts int) *lab.LAN {
	tb.Helper()
	lan, err := lab.New(hosts)
	switch {
	case errors.Is(err, lab.ErrUnavailable):
		Skip(tb, err.Error())
	case err != nil:
		tb.Fatal(err)
	default:
		tb.Cleanup(lan.Close)
	}
	return lan
}

// Skip skips a test that this machine cannot run. With CI=true it fails the
// test instead, so that a green run always means that everything ran.
func Skip(tb testing.TB, reason string) {
	tb.Helper()
	if os.Getenv("CI") == "true" {
		tb.Fatal("CI must run every test: " + reason)
	}
	tb.Skip(reason)
}
