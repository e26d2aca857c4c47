//go:build linux

package report

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// New starts a report of this command on this machine.
func New(command []string) *Report {
	machine := Machine{CPU: runtime.GOARCH, Cores: runtime.NumCPU(), Go: runtime.Version()}
	if info, err := os.ReadFile("/proc/cpuinfo"); err == nil {
		for line := range strings.Lines(string(info)) {
			if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == "model name" {
				machine.CPU = strings.TrimSpace(value)
			}
		}
	}
	if limit, err := os.ReadFile("/proc/sys/net/core/rmem_max"); err == nil {
		machine.SocketLimit, _ = strconv.Atoi(strings.TrimSpace(string(limit))) // 0 says that it is unknown.
	}
	var name unix.Utsname
	if unix.Uname(&name) == nil {
		machine.Kernel, _, _ = strings.Cut(unix.ByteSliceToString(name.Release[:]), "-")
	}
	return &Report{Command: command, Started: time.Now().UTC().Truncate(time.Second), Machine: machine}
}

// Read loads a results.json.
func Read(path string) (*Report, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var r Report
	if err := json.Unmarshal(data, &r); err != nil {
		return nil, fmt.Errorf("%s is not the benchmark's results.json: %w", path, err)
	}
	for _, result := range r.Results {
		if result == nil {
			return nil, fmt.Errorf("%s is not the benchmark's results.json: a result is null", path)
		}
	}
	return &r, nil
}

// Write puts results.json, results.md and the plots in
// a directory that exists.
func (r *Report) Write(dir string) error {
	data, err := json.MarshalIndent(r, "", " ")
	if err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(dir, "results.json"), append(data, '\n'), 0o644); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(dir, "results.md"), []byte(r.Markdown()), 0o644); err != nil {
		return err
	}
	return r.Plot(dir)
}
