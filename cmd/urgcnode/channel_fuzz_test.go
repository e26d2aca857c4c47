package main

import (
	"bytes"
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzChannelCommand(f *testing.F) {
	for _, line := range []string{`{"channel":"c","data":"x"}`, `{"data_base64":"AA=="}`, `{"enter":"c"}`, `{"leave":"c"} {}`} {
		f.Add([]byte(line))
	}
	f.Fuzz(func(t *testing.T, line []byte) {
		if r, err := parseCommand(line, "first"); err == nil && r.kind != 0 {
			require.True(t, json.Valid(bytes.TrimSpace(bytes.TrimPrefix(line, []byte("\ufeff")))))
		}
	})
}
