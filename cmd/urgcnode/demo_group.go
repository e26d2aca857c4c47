package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/urgc/urgc/internal/cli/demo"
	"github.com/urgc/urgc/uic"
)

// demoGroup is a group on the loopback interface, with a key of its own.
type demoGroup struct {
	demo.Group
	iface   string
	address netip.AddrPort
	dir     string
	key     uic.Key
}

// demoExtras are what the members of a site get: more flags, and each a reader of its log.
type demoExtras struct {
	flags []string
	logs  []*urlCatcher
}

func startDemoGroup(ctx context.Context, size int, extras demoExtras) (*demoGroup, error) {
	g := &demoGroup{key: uic.NewKey()}
	var err error
	if g.iface, err = loopbackInterface(); err != nil {
		return nil, err
	}
	if g.address, err = freeGroupAddress(); err != nil {
		return nil, err
	}
	if g.dir, err = os.MkdirTemp("", "urgcnode-demo-"); err != nil {
		return nil, fmt.Errorf("make a folder for the demo's key: %w", err)
	}
	if err := g.startMembers(ctx, size, extras); err != nil {
		return nil, errors.Join(err, g.stop())
	}
	return g, nil
}

// loopbackInterface goes by the flag, since the name differs between systems.
func loopbackInterface() (string, error) {
	all, err := net.Interfaces()
	if err != nil {
		return "", fmt.Errorf("list network interfaces: %w", err)
	}
	for _, iface := range all {
		if iface.Flags&net.FlagLoopback != 0 && iface.Flags&net.FlagUp != 0 {
			return iface.Name, nil
		}
	}
	return "", errors.New("no loopback interface is up; on Linux, run 'ip link set lo up'")
}

// freeGroupAddress lets the kernel pick the port, so that demos do not meet.
func freeGroupAddress() (netip.AddrPort, error) {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("find a free port: %w", err)
	}
	local, err := netip.ParseAddrPort(conn.LocalAddr().String())
	return netip.AddrPortFrom(netip.MustParseAddr("239.255.77.77"), local.Port()), errors.Join(err, conn.Close())
}

func (g *demoGroup) startMembers(ctx context.Context, size int, extras demoExtras) error {
	self, err := os.Executable()
	if err != nil {
		return fmt.Errorf("find this program: %w", err)
	}
	keyFile := filepath.Join(g.dir, "key")
	if err := uic.WriteKeyFile(keyFile, g.key); err != nil {
		return err
	}
	return g.Start(size, func(i int, args ...string) *exec.Cmd {
		args = append(args, "--key-file", keyFile, "--iface", g.iface, "--group", g.address.String(), "--listen", "127.0.0.1:0")
		cmd := exec.CommandContext(ctx, self, append(args, extras.flags...)...) //nolint:gosec // This very program.
		if extras.logs != nil {
			cmd.Stderr = extras.logs[i]
		}
		return cmd
	})
}

// stop leaves no process and no file behind.
func (g *demoGroup) stop() error {
	g.Stop()
	return os.RemoveAll(g.dir)
}
