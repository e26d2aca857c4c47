package uic

import (
	"testing"

	"github.com/urgc/urgc/internal/wire"
)

// PlayRelease gives the members and clients that open from now on other features.
func PlayRelease(t *testing.T, features wire.Features) {
	before := supported
	supported = features
	t.Cleanup(func() { supported = before })
}
