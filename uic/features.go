package uic

import (
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"sync"

	"github.com/urgc/urgc/internal/wire"
)

// Features is a set of abilities that came after the first release. A group switches
// one on by itself once every member has it, and from then on refuses a process
// that lacks it.
type Features uint64

// Names lists the set.
func (f Features) Names() []string { return wire.Features(f).Names() }

// supported is a variable so that tests can play other releases.
var supported = wire.Supported

// release is this module's version, as the Go tool stamped it.
var release = sync.OnceValue(func() string {
	const module = "github.com/urgc/urgc"
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, m := range append(slices.Clip(info.Deps), &info.Main) {
			if m.Path == module && wire.ValidName(m.Version) {
				return m.Version
			}
		}
	}
	return "(devel)"
})

// awaitFeature waits while a feature is about to be switched on. Its error matches
// ErrNotSent.
func (m *Member) awaitFeature(ctx context.Context, f wire.Features) (err error) {
	d := m.driver
	d.do(func() {
		var on bool
		var lacking []string
		known := d.await(ctx, func() bool {
			on, lacking = m.machine.current.entity.Feature(d.now(), f)
			return on || len(lacking) != 0
		})
		switch {
		case on:
		case !known:
			err = notSent(fmt.Errorf("%w, while waiting for the group to switch the feature %q on", context.Cause(ctx), f))
		case d.err != nil:
			err = notSent(d.err)
		default:
			err = notSent(fmt.Errorf("%w: the feature %q is off until these members are upgraded, or have been gone for ten minutes: %s",
				ErrTooOld, f, strings.Join(lacking, ", ")))
		}
	})
	return err
}
