//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"github.com/urgc/urgc/bench/internal/worker"
)

const corosyncConfigFile = "/run/corosync-bench.conf"

// corosyncOver runs the installed daemon on one of its transports, with this
// process as its one client.
func corosyncOver(transport string) worker.Opener {
	return func(setup worker.Setup, sink *worker.Sink) (worker.Member, error) {
		path, err := exec.LookPath("corosync")
		if err != nil {
			path = "/usr/sbin/corosync"
		}
		// Its lock, its shared memory and its state all have fixed paths.
		if err := hideDirs("/run", "/dev/shm", "/var/lib/corosync"); err != nil {
			return nil, err
		}
		if err := os.WriteFile(corosyncConfigFile, []byte(corosyncConfig(setup, transport)), 0o600); err != nil {
			return nil, err
		}
		daemon := exec.Command(path, "-f", "-c", corosyncConfigFile)
		daemon.Stdout, daemon.Stderr = os.Stderr, os.Stderr
		daemon.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		if err := daemon.Start(); err != nil {
			return nil, err
		}
		go func() { sink.Fail(errors.Join(errors.New("the daemon ended"), daemon.Wait())) }()
		member, err := joinCPG(daemon.Process.Pid, setup, sink)
		if err == nil && setup.SocketBuffer > 0 {
			member.room, err = capUDPBuffers(daemon.Process.Pid, setup.SocketBuffer)
		}
		return member, err
	}
}

func corosyncConfig(setup worker.Setup, transport string) string {
	totem := []string{
		"version: 2", "cluster_name: bench", "ip_version: ipv4", "transport: " + transport,
		"crypto_cipher: none", "crypto_hash: none",
		// A third as many passes of the token as by default, and on multicast within
		// the 256,000 bytes that the manual allows a rotation.
		"window_size: 170", "max_messages: 56",
	}
	if setup.Timeout > 0 {
		totem = append(totem, fmt.Sprintf("token: %d", setup.Timeout.Milliseconds()), "token_coefficient: 0")
	}
	if transport == "knet" && setup.Timeout == 0 {
		// This only spares each run some seconds of waiting for its links. A
		// dead member is found by the token's timeout, which stays as it is.
		totem = append(totem, section("interface",
			"linknumber: 0", "knet_ping_interval: 200", "knet_ping_timeout: 2000", "knet_pong_count: 1"))
	}
	if transport == "udp" {
		totem = append(totem, section("interface", "linknumber: 0", "mcastaddr: 239.255.77.79", "mcastport: 5405"))
	}
	var nodes []string
	for i, addr := range setup.Addrs {
		nodes = append(nodes, section("node",
			fmt.Sprintf("nodeid: %d", i+1), fmt.Sprintf("name: m%02d", i), "ring0_addr: "+addr.String()))
	}
	return strings.Join([]string{
		section("totem", totem...),
		section("nodelist", nodes...),
		// Real-time priority would starve the clients, which share the cores.
		section("system", "sched_rr: no", "move_to_root_cgroup: no"),
		section("logging", "to_stderr: yes", "to_syslog: no", "to_logfile: no", "logfile_priority: error"),
		"",
	}, "\n")
}

func section(name string, lines ...string) string {
	return name + " {\n" + strings.Join(lines, "\n") + "\n}"
}
