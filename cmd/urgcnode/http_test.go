package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

func TestBadHTTPSettingsNameTheCure(t *testing.T) {
	t.Chdir(t.TempDir())
	require.NoError(t, uic.WriteKeyFile("key", uic.NewKey()))
	require.NoError(t, os.WriteFile("short", []byte("secret"), 0o600))
	const run = "run --iface no-such-link --name a --peers a --key-file key "
	const local = run + "--http 127.0.0.1:0 "
	for args, want := range map[string]string{
		run + "--http 8080":                                  "127.0.0.1:8080",
		run + "--http-token-file key":                        "need --http",
		local + "--http-token-file key":                      "holds the group key",
		local + "--http-token-file short":                    "urgcnode keygen",
		local + "--http-token-file none":                     "none",
		local + "--http-cert-file key":                       "give both",
		local + "--http-cert-file key --http-key-file short": "in PEM",
		"status":                        "--http 127.0.0.1:8080",
		"status --http ftp://localhost": "--http 127.0.0.1:8080",
	} {
		status, _, stderr := invoke(t, strings.Fields(args)...)
		assert.Equal(t, exitUsage, status, args)
		assert.Contains(t, stderr, want, args)
	}
}

func TestATokenFileMayComeFromAnyEditor(t *testing.T) {
	const token = "0123456789abcdef"
	h := httpFlags{tokenFile: filepath.Join(t.TempDir(), "token")}
	utf16 := strings.Join(strings.Split(token+"\r\n", ""), "\x00") + "\x00"
	for _, saved := range []string{token, "\xef\xbb\xbf " + token + " \r\n", "\xff\xfe" + utf16, utf16} {
		require.NoError(t, os.WriteFile(h.tokenFile, []byte(saved), 0o600))
		got, err := h.token()
		require.NoError(t, err)
		assert.Equal(t, token, got)
	}
}

func TestStatusDistrustsWhatAnswers(t *testing.T) {
	for body, want := range map[string]string{
		`<html>`:                               "not a member's status",
		`{}`:                                   "not a member's status",
		`{"health":"down","name":"\u001b[2J"}`: "as \ufffd[2J sees it",
	} {
		other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, body) }))
		status, stdout, stderr := invoke(t, "status", "--http", other.URL, "--timeout", "0")
		other.Close()
		assert.Equal(t, exitFailure, status)
		assert.Contains(t, stdout+stderr, want)
	}
}

func TestAnUnknownOutcomeIsNotCalledARefusal(t *testing.T) {
	member := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, `{"error":"outcome_unknown","detail":"no word"}`, http.StatusGatewayTimeout)
	}))
	defer member.Close()
	status, _, stderr := invoke(t, "members", "remove", "c", "--http", member.URL)
	assert.Equal(t, exitFailure, status)
	assert.Contains(t, stderr, "it may yet take effect: no word")
}
