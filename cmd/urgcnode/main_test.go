package main

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

func invoke(t *testing.T, args ...string) (status exitStatus, stdout, stderr string) {
	t.Helper()
	var out, log strings.Builder
	status = execute(t.Context(), args, strings.NewReader(""), &out, &log)
	return status, out.String(), log.String()
}

func TestBadUsageExitsWithTwoAndNamesTheCure(t *testing.T) {
	// Should a check let its case through, this interface still stops the member.
	const run = "run --iface no-such-link "
	const valid = run + "--name a --peers a,b --insecure "
	for args, want := range map[string]string{
		"rnu":                            "Did you mean this?",
		"version now":                    `"now"`,
		"completion tcsh":                "bash, zsh",
		"send hello":                     "standard input",
		run + "--peers a b c":            "with commas",
		valid + "-json":                  `did you mean "--json"`,
		valid + "--peer a":               `did you mean "--peers"`,
		"keygen":                         "name one file",
		"keygen -":                       "name one file",
		"demo --members 2":               "choose from 3",
		"demo --members 26":              "to 25",
		"demo --members many":            "--members",
		valid + "--min-voters 0":         "from 1 to 64",
		"watch --all /x":                 "no pattern",
		"watch --all --queue q":          "no --queue",
		"watch /x --until 0":             "start at 1",
		"watch /x --from 3 --until 2":    "comes before",
		"watch /x --queue q --until 2":   "would be lost",
		run + "--insecure --peers=":      "empty name",
		run + "--peers a":                "urgcnode keygen",
		run + "--peers a --key-file /no": "read key file",
		run + "--insecure --peers a,,b":  "empty name",
		valid + "--key-file k":           "only one",
		valid + "--nick a":               "unknown flag",
		valid + "--group 127.0.0.1:7777": "multicast address",
		valid + "--group 239.1.1.1":      "and a port",
		valid + "--listen 7778":          "only :7778",
		valid + "--history 64":           "a unit",
		valid + "--exclude-after 3":      "a unit",
		valid + "--exclude-after 0":      "more than zero",
		valid + "--max-stall -1s":        "a unit",
		valid + "--peers a":              `"a"`,
		valid:                            "no-such-link",
	} {
		status, stdout, stderr := invoke(t, strings.Fields(args)...)
		assert.Equal(t, exitUsage, status, args)
		assert.Contains(t, stderr, want, args)
		assert.Contains(t, stderr, "--help", args)
		assert.Empty(t, stdout, args)
	}
}

func TestExitStatusFollowsTheCause(t *testing.T) {
	for cause, want := range map[error]exitStatus{
		uic.ErrExcluded: 3, uic.ErrHistoryLost: 3, uic.ErrStalled: 3,
		uic.ErrConfig: 2, uic.ErrNameTaken: 2, os.ErrClosed: 1,
	} {
		assert.Equal(t, want, statusOf(fmt.Errorf("wrapped: %w", cause)), cause)
	}
}

func TestHelpAndVersionGoToStandardOutput(t *testing.T) {
	for args, want := range map[string]string{
		"": "Examples:", "run --help": "Examples:", "help demo": "Examples:", "keygen -h": "Examples:", "completion bash": "complete -o",
		"version": "urgcnode " + version() + "\n", "--version": "urgcnode " + version() + "\n",
	} {
		status, stdout, _ := invoke(t, append([]string{}, strings.Fields(args)...)...)
		assert.Equal(t, exitOK, status, args)
		assert.Contains(t, stdout, want, args)
	}
}

func TestKeygenNeverOverwrites(t *testing.T) {
	path := filepath.Join(t.TempDir(), "group.key")
	status, _, _ := invoke(t, "keygen", path)
	require.Equal(t, exitOK, status)
	first, err := uic.ReadKeyFile(path)
	require.NoError(t, err)

	status, _, stderr := invoke(t, "keygen", path)
	assert.Equal(t, exitFailure, status)
	assert.Contains(t, stderr, "already exists")
	second, err := uic.ReadKeyFile(path)
	require.NoError(t, err)
	assert.Equal(t, first, second)
}

func TestFlagsReachTheConfig(t *testing.T) {
	var s settings
	flags := pflag.NewFlagSet("run", pflag.ContinueOnError)
	s.register(flags)
	require.NoError(t, flags.Parse([]string{
		"--peers", "a, b", "--peers=c", "--min-voters=5", "--insecure", "--cluster=blue", "--group=[ff15::1]:9", "--listen=:10",
		"--iface=eth7", "--rejoin", "--history=2MiB", "--exclude-after=5s", "--max-stall=1m",
		"--seed=x:1", "--seed=y:2", "--no-multicast", "--ttl=3", "--mtu=1400",
	}))
	cfg, err := s.config()
	require.NoError(t, err)
	host, err := os.Hostname()
	require.NoError(t, err)
	assert.Equal(t, uic.Config{
		Name: host, Peers: []string{"a", "b", "c"}, Insecure: true, Cluster: "blue",
		Group: netip.MustParseAddrPort("[ff15::1]:9"), Listen: netip.MustParseAddrPort("[::]:10"), Interface: "eth7",
		Rejoin: true, HistoryBytes: 2 << 20, ExcludeAfter: 5 * time.Second, MaxStall: time.Minute,
		Seeds: []string{"x:1", "y:2"}, NoMulticast: true, TTL: 3, MTU: 1400, MinVoters: 5,
	}, cfg)
}

func TestSizesNeedAUnit(t *testing.T) {
	for text, want := range map[string]int{"1B": 1, "512KiB": 512 << 10, "64 mib": 64 << 20, "64M": 64 << 20, "1GB": 1e9} {
		got, err := parseSize(text)
		require.NoError(t, err, text)
		assert.Equal(t, want, got, text)
	}
	for _, text := range []string{"", "64", "MiB", "0MiB", "-1MiB", "1.5GiB", "1,5GiB", "64Mbit", "99999999999GiB"} {
		_, err := parseSize(text)
		assert.Error(t, err, text)
	}
}
