package wal

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestOpenShedsOnlyOnAFullDiskAndOnlyWhatNobodyAskedFor(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*Options)
		logs   int
	}{
		"full":              {func(*Options) {}, 2},
		"with room":         {func(o *Options) { o.Cramped = false }, 3},
		"within its size":   {func(o *Options) { o.Retain = DefaultRetain }, 3},
		"read beyond it":    {func(o *Options) { o.After = 5 }, 2},
		"not read that far": {func(o *Options) { o.After = 2 }, 3},
		"with no snapshots": {func(o *Options) { o.Stateful = false }, 2},
	} {
		t.Run(name, func(t *testing.T) {
			w, opt := write(t, true), options()
			opt.Cramped, opt.Retain = true, 1
			c.change(&opt)
			l, err := Open(w.Dir, opt)
			require.NoError(t, err)
			if state := l.Found().State; state != nil {
				require.NoError(t, state.Close())
			}
			logs, err := filepath.Glob(filepath.Join(w.path, "*"+logSuffix))
			require.NoError(t, err)
			assert.Len(t, logs, c.logs)
			end, err := w.inspect()
			require.NoError(t, err)
			assert.EqualValues(t, 9, end)
		})
	}
}
