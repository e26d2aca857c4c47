package sim

import (
	"flag"
	"log"
	"runtime/debug"
	"slices"
	"testing"
)

func TestMain(m *testing.M) {
	// A run leaves nothing behind, so the heap is tiny and would be collected all the time.
	debug.SetGCPercent(400)
	// A world has one goroutine. Only a sweep, which runs worlds side by side, gives the
	// race detector anything to find. The command line is parsed later, and has the last word.
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		if err := flag.Set("test.run", "Seeds"); err != nil {
			log.Fatal(err)
		}
	}
	m.Run()
}
