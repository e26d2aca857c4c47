package tree

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

// The other members were dialling, or pausing between tries, when this holder took the link.
func TestAHolderThatCrashesJustAfterACutIsReplacedWithinASecond(t *testing.T) {
	for cut := 4 * time.Second; cut < 8*time.Second; cut += 650 * time.Millisecond {
		t.Run(fmt.Sprint(cut), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newRig(t)
				r.city("top", 3, "").named(".")
				child := r.city("child", 3, "top").named(".1")
				r.set(r.cutOff, "child", true)
				time.Sleep(cut)
				r.set(r.cutOff, "child", false)
				r.until("the link is up", func() bool { return child.status().Parent.Up })

				holder, other := child.status().Parent.Holder, child.Replica("a")
				if holder == "a" {
					other = child.Replica("b")
				}
				r.set(r.silent, "child-"+holder, true)
				child.Crash(holder)
				crashed := time.Now()
				r.until("another holds the link", func() bool { return other.Status().Parent.Holder != holder })
				e, err := other.Entity(r.ctx, "x")
				child.user(e, err, []string{"new"})
				assert.Less(t, time.Since(crashed), time.Second)
			})
		})
	}
}
