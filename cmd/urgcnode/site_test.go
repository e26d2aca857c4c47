package main

import (
	"bytes"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/tree"
	"github.com/urgc/urgc/uic"
)

func TestMistakesAboutTheTreeAreRefusedBeforeAMemberOpens(t *testing.T) {
	dir := t.TempDir()
	group, other, both := filepath.Join(dir, "group"), filepath.Join(dir, "tree"), filepath.Join(dir, "both")
	var keys []byte
	for _, path := range []string{group, other} {
		require.NoError(t, uic.WriteKeyFile(path, uic.NewKey()))
		key, err := os.ReadFile(path)
		require.NoError(t, err)
		keys = append(keys, key...)
	}
	require.NoError(t, os.WriteFile(both, keys, 0o600))
	busy, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer busy.Close()

	// No member could open on this interface, should a check let one through.
	member := []string{"run", "--name", "a", "--iface", "no-such", "--key-file", group}
	site := slices.Concat(member, []string{"--tree-key-file", other})
	for want, args := range map[string][]string{
		"give --tree-key-file FILE too": slices.Concat(member, []string{"--parent", "127.0.0.1:1"}),
		"--tree-key-file is empty":      slices.Concat(member, []string{"--tree-key-file="}),
		"holds a key of this group":     slices.Concat(member, []string{"--tree-key-file", group}),
		"every other site":              slices.Concat(site, []string{"--key-file", both}),
		"has 2 keys":                    slices.Concat(member, []string{"--tree-key-file", both}),
		"--parent is empty":             slices.Concat(site, []string{"--parent="}),
		`--parent "paris"`:              slices.Concat(site, []string{"--parent", "paris"}),
		"and a free port":               slices.Concat(site, []string{"--tree-listen", busy.Addr().String()}),
		"name a channel":                {"channel"},
		"is no name for a channel":      {"channel", "a,b"},
		"one child site":                {"tree", "remove", "../members/a"},
		"--sites 0":                     {"demo", "--sites", "0"},
		"members in all":                {"demo", "--sites", "7", "--members", "5"},
	} {
		var log bytes.Buffer
		assert.Equal(t, exitUsage, execute(t.Context(), args, strings.NewReader(""), &log, &log), want)
		assert.Contains(t, log.String(), want)
	}
}

func TestTheTreesKeyCannotBecomeTheGroupsBySignal(t *testing.T) {
	key := uic.NewKey()
	require.ErrorIs(t, sitePlan{tree.Config{Key: key}}.keySetter(nil)(uic.NewKey(), key), errTreeKey)
}

func TestALineIsExactlyOneCommand(t *testing.T) {
	for text, want := range map[string]channelRequest{
		`{"channel":"dev","data":"a\nb"}`:   {tree.KindMessage, "dev", []byte("a\nb")},
		`{"data":""}`:                       {tree.KindMessage, "ops", []byte{}},
		`{"data_base64":"/w=="}`:            {tree.KindMessage, "ops", []byte{0xff}},
		"\ufeff" + `{"enter":"dev"}` + "\r": {tree.KindEnter, "dev", nil},
		`{"leave":"dev"}`:                   {tree.KindLeave, "dev", nil},
		" ":                                 {},
	} {
		got, err := parseCommand([]byte(text), "ops")
		require.NoError(t, err, text)
		assert.Equal(t, want, got, text)
	}
	for _, text := range []string{
		`hello`, `null`, `{}`, `{"channel":"ops"}`, `{"data":7}`, `{"chanel":"dev","data":"x"}`, `{"channel":"","data":"x"}`, `{"enter":"a b"}`,
		`{"enter":"a","leave":"b"}`, `{"enter":"a","channel":"b"}`, `{"data":"x"}{"data":"y"}`, `{"data":"x","data_base64":""}`, "{\"data\":\"\xff\"}",
	} {
		_, err := parseCommand([]byte(text), "ops")
		assert.Error(t, err, text)
	}
}
