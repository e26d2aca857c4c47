package tree

import (
	"bytes"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

// The backup is behind what the other end of the link has acknowledged, so it cannot go on from there.
func TestASiteThatIsRestoredIsFoundedAnew(t *testing.T) {
	for restored, name := range map[string]string{"top": ".1", "east": ".2"} {
		t.Run(restored, func(t *testing.T) {
			virtual(t, func(r *rig) {
				dirs := map[string]string{"top": r.TempDir(), "east": r.TempDir()}
				city := func(site, parent string) *city {
					return r.city(site, 1, parent, func(cfg *uic.Config) { cfg.DataDir = filepath.Join(dirs[site], cfg.Name) })
				}
				top := city("top", "")
				east := city("east", "top").named(".1")
				y, x := top.inside("y", "ops"), east.inside("x", "ops")
				lost, kept, says := east, y, x
				if restored == "top" {
					lost, kept, says = top, x, y
				}
				var backup bytes.Buffer
				require.NoError(r, lost.Replica("a").Member().Backup(r.ctx, &backup))
				says.say("ops", "after the backup")
				for string(kept.read().Data) != "after the backup" {
				}
				lost.Crash("a")
				dirs[restored] = r.TempDir()
				_, err := uic.Restore(uic.Config{Name: "a", Peers: []string{"a"}, DataDir: filepath.Join(dirs[restored], "a")}, &backup)
				require.NoError(r, err)
				lost.Restart("a")

				if restored == "top" {
					east.reports("the parent was founded anew")
					kept.reads("gap ops", "enter ops .1 x")
				} else {
					top.reports("the site .1 seems to have been founded anew")
					kept.reads("leave ops .1 x")
				}
				east.named(name)
				z := lost.client("z", "ops")
				z.say("ops", "again")
				site := lost.status().Name
				kept.reads("enter ops "+site+" z", "message ops "+site+" z again")
			})
		})
	}
}
