package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/bench/internal/member"
	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/lab/labtest"
	"github.com/urgc/urgc/uic"
)

// The harness starts its own executable, which here is the test.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && !strings.HasPrefix(os.Args[1], "-") {
		main()
		return
	}
	m.Run()
}

func bench(t *testing.T, args ...string) (string, error) {
	t.Helper()
	var out bytes.Buffer
	root := newRoot()
	root.SetArgs(args)
	root.SetOut(&out)
	root.SetErr(&out)
	err := root.ExecuteContext(t.Context())
	return out.String(), err
}

// measure checks that the runs work and agree, and never how fast they are.
func measure(t *testing.T, flags string) map[string]*report.Result {
	t.Helper()
	labtest.New(t, 1)
	t.Setenv("GORACE", "halt_on_error=1")
	dir := t.TempDir()
	out, err := bench(t, append(strings.Fields("run --sizes 64 --duration 100ms --repeats 1 "+flags), "--out", dir)...)
	require.NoError(t, err, out)
	r, err := report.Read(filepath.Join(dir, "results.json"))
	require.NoError(t, err)

	results := map[string]*report.Result{}
	for _, result := range r.Results {
		results[fmt.Sprintf("%s %s", result.System, result.Scenario)] = result
		for _, run := range result.Runs {
			require.Empty(t, run.Error, result.Cell)
			assert.Equal(t, !report.IsLimit(result.System), run.Messages > 0, result.Cell)
		}
	}
	return results
}

func TestURGC(t *testing.T) {
	results := measure(t, "--members 3 --systems urgc,multicast,multicast-gcm --scenarios throughput,idle,buffers,after-crash,loss,down,slow,endurance --loss 20 --endurance 400ms")
	require.Len(t, results, 10)
	assert.Positive(t, results["multicast-gcm throughput"].Metrics[report.Rate].Median)
	assert.Positive(t, results["urgc idle"].Metrics[report.OthersP50].Median)
	assert.Positive(t, results["urgc buffers"].Metrics[report.SocketRoom].Median)
	assert.NotNil(t, results["urgc after-crash"].Runs[0].Killed)
	assert.Contains(t, results["urgc throughput"].Metrics, report.Rate)
	assert.Contains(t, results["multicast throughput"].Metrics, report.Bandwidth)
	assert.Positive(t, results["urgc throughput"].Metrics[report.PeakMemory].Median)
	assert.Positive(t, results["urgc idle"].Metrics[report.WorstP50].Median)
	assert.Positive(t, results["urgc loss"].Metrics[report.Dropped].Median)
	assert.NotNil(t, results["urgc down"].Runs[0].Killed)
	assert.Len(t, results["urgc endurance"].Runs[0].Memory, 20)
	assert.Positive(t, results["urgc endurance"].Metrics[report.HogCPU].Median)
}

func TestShapedLinksHoldTheRateDown(t *testing.T) {
	start := time.Now()
	results := measure(t, "--members 3 --scenarios shaped,shaped-load --link-mbit 40 --queue-ms 200 --senders one --duration 300ms")
	require.Len(t, results, 2)
	shaped := results["urgc shaped"].Metrics
	assert.Positive(t, shaped[report.LinkShare].Median)
	assert.Less(t, float64(results["urgc shaped"].Runs[0].Messages)*1024, 40e6/8*time.Since(start).Seconds(), "more than the link carries")
	assert.Contains(t, shaped, report.SwitchDrops)
	assert.Contains(t, shaped, report.Repeated)
	assert.InDelta(t, 3798, results["urgc shaped-load"].Offered, 1)
	assert.Positive(t, results["urgc shaped-load"].Metrics[report.OthersP99].Median)
}

// The run itself fails unless each confirmed request is delivered once, in its client's order.
func TestAThousandClientsAreAllServed(t *testing.T) {
	if testing.Short() {
		t.Skip("a thousand clients take too long under the race detector")
	}
	result := measure(t, "--members 3 --systems urgc --scenarios clients")["urgc clients"]
	assert.Equal(t, 1000, result.Clients)
	assert.Greater(t, result.Runs[0].Messages, uint64(1000))
}

func TestReadsAreMeasuredBothWays(t *testing.T) {
	if testing.Short() {
		t.Skip("each run waits for the features")
	}
	result := measure(t, "--members 3 --systems urgc --scenarios reads")["urgc reads"]
	assert.Positive(t, result.Metrics[report.Rate].Median)
	assert.Positive(t, result.Metrics[report.LoggedRate].Median)
}

func TestURGCCrashAndOpenLoop(t *testing.T) {
	if testing.Short() {
		t.Skip("waits for an exclusion")
	}
	// A group of 4 is not a main case, so the harness kills only one member.
	results := measure(t, "--members 4 --scenarios crash,load --duration 300ms")
	assert.Positive(t, results["urgc crash"].Metrics[report.Pause].Median)
	assert.Positive(t, results["urgc load"].Metrics[report.P99].Median)
}

func TestRaftPeers(t *testing.T) {
	if testing.Short() {
		t.Skip("builds the peers")
	}
	results := measure(t, "--members 3 --systems etcd,hashicorp --scenarios throughput,idle,crash")
	require.Len(t, results, 6)
	assert.Positive(t, results["etcd idle"].Metrics[report.FollowerP50].Median)
	for _, system := range []string{"etcd", "hashicorp"} {
		assert.Greater(t, results[system+" crash"].Metrics[report.Pause].Median, 500.0, "no election starts sooner")
	}
}

func TestJetStreamAndTLS(t *testing.T) {
	if testing.Short() {
		t.Skip("builds the peers")
	}
	assert.Len(t, measure(t, "--members 3 --systems etcd-tls,jetstream --scenarios throughput"), 2)
	// The preset has only one of the crowds.
	clients := measure(t, "--preset headline --members 3 --systems jetstream --scenarios clients")["jetstream clients"]
	require.NotNil(t, clients)
	assert.Equal(t, 1000, clients.Clients)
	assert.Positive(t, clients.Metrics[report.Rate].Median)
	assert.Positive(t, clients.Metrics[report.P50].Median)
	assert.Contains(t, clients.Metrics, report.LeastShare)
}

func TestCorosync(t *testing.T) {
	if testing.Short() {
		t.Skip("builds the peers")
	}
	if !installed("corosync") {
		labtest.Skip(t, "corosync is not installed")
	}
	assert.Len(t, measure(t, "--members 3 --systems corosync-knet,corosync-mcast --scenarios throughput,buffers"), 4)
}

func TestLoadersOnALANAgree(t *testing.T) {
	lan := labtest.New(t, 3)
	key := filepath.Join(t.TempDir(), "key")
	require.NoError(t, uic.WriteKeyFile(key, uic.NewKey()))
	var (
		commands     []*exec.Cmd
		outputs, log [3]bytes.Buffer
	)
	for i, name := range []string{"a", "b", "c"} {
		cmd := exec.CommandContext(t.Context(), os.Args[0], "lan", "--name", name, "--peers", "a,b,c",
			"--key-file", key, "--iface", lab.Interface, "--duration", "200ms", "--rate", "1000", "--json")
		cmd.Stdout, cmd.Stderr = &outputs[i], &log[i]
		require.NoError(t, lan.Hosts[i].Start(cmd))
		commands = append(commands, cmd)
	}
	var results [3]member.LANResult
	for i, cmd := range commands {
		require.NoError(t, cmd.Wait(), &log[i])
		require.NoError(t, json.Unmarshal(outputs[i].Bytes(), &results[i]))
		assert.Positive(t, results[i].Messages)
		assert.Equal(t, results[0].Hash, results[i].Hash)
	}
}

func TestBadFlagsNameTheCure(t *testing.T) {
	for args, want := range map[string]string{
		"run --preset fast":                         "choose from [headline matrix urgc]",
		"run --systems paxos":                       "choose from all, urgc, etcd",
		"run --scenarios=":                          "choose from all, shaped",
		"run --offloads maybe":                      "choose from all, on, off",
		"run --members 1":                           "--members must be from 3",
		"run --sizes 4":                             "--sizes must be from 20",
		"run --loss NaN":                            "--loss must be from",
		"run --link-mbit 0":                         "--link-mbit must be from",
		"run --queue-ms 0":                          "--queue-ms must be from",
		"run --link-mbit 20":                        "must be at least 132",
		"run --senders two":                         "choose from all, one",
		"run --duration 0":                          "at least 10ms",
		"run --repeats 0":                           "--repeats must be from 1",
		"run --systems multicast --scenarios crash": "none of these systems",
		"lan --name a":                              "exactly one of --key-file and --insecure",
		"lan --name a --insecure --loaders b":       "must include this member",
		"lan --name a --insecure --rate -1":         "--rate must be from",
		"lan --name a --insecure --group nowhere":   "ADDR:PORT",
	} {
		// A guard that failed would otherwise start a benchmark, or a member here.
		safety := map[string]string{"run": " --dry-run", "lan": " --iface absent0"}[args[:3]]
		_, err := bench(t, strings.Fields(args+safety)...)
		assert.ErrorContains(t, err, want, args)
	}
}

func TestFlagsOverrideAPreset(t *testing.T) {
	out, err := bench(t, strings.Fields("run --dry-run --preset matrix --members 9 --systems etcd --scenarios down --offloads off")...)
	require.NoError(t, err)
	assert.Equal(t, "down, etcd, 9 members, 64 B, offloads off, for 500ms\n", out)
}

func TestTimeLimitLeavesRunsOutAndSaysSo(t *testing.T) {
	labtest.New(t, 1)
	out, err := bench(t, append(strings.Fields("run --scenarios idle --time-limit 1ns"), "--out", t.TempDir())...)
	require.NoError(t, err)
	assert.Contains(t, out, "The time limit left out 6 runs.")
}

func TestDurable(t *testing.T) {
	if testing.Short() {
		t.Skip("builds the peers")
	}
	var fs unix.Statfs_t
	require.NoError(t, unix.Statfs(os.TempDir(), &fs))
	if fs.Type == unix.TMPFS_MAGIC {
		t.Setenv("TMPDIR", "/var/tmp")
	}
	results := measure(t, "--members 3 --systems urgc,etcd,hashicorp,jetstream --scenarios durable,durable-idle")
	assert.Len(t, results, 8)
	assert.Positive(t, results["urgc durable-idle"].Metrics[report.SyncTime].Median)
	assert.Positive(t, results["etcd durable-idle"].Metrics[report.FollowerOthersP50].Median)
	assert.Positive(t, results["urgc durable"].Metrics[report.DiskLimit].Median)
}
