package tree

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

func TestWhatHasStoppedAcceptsNothing(t *testing.T) {
	virtual(t, func(r *rig) {
		c := r.city("top", 1, "")
		n, x := c.Replica("a"), c.inside("x", "ops")
		require.NoError(r, n.Close())
		err := x.Emit(r.Context(), "ops", nil)
		assert.ErrorIs(r, err, uic.ErrNotSent)
		assert.ErrorIs(r, err, uic.ErrClosed)

		c.Crash("a")
		_, err = Install(n.member, Config{Key: r.key})
		assert.ErrorIs(r, err, uic.ErrClosed)
	})
}

func TestAMemberIsInstalledOnceAtATime(t *testing.T) {
	virtual(t, func(r *rig) {
		n := r.city("top", 1, "").Replica("a")
		_, err := Install(n.member, Config{Key: r.key})
		require.ErrorIs(r, err, uic.ErrConfig)
		require.NoError(r, n.Close())
		next, err := Install(n.member, Config{Key: r.key})
		require.NoError(r, err)
		defer next.Close()

		require.NoError(r, n.Close())
		_, err = Install(n.member, Config{Key: r.key})
		assert.ErrorIs(r, err, uic.ErrConfig, "a second Close gave up the claim of the next site")
	})
}
