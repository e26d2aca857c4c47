//go:build !linux

package netif

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
)

// system has no namespaces and announces nothing.
type system struct{}

func (*system) open()                          {}
func (*system) close()                         {}
func (*system) enter(f func())                 { f() }
func (*system) subscribe() error               { return errors.ErrUnsupported }
func (*system) unsubscribe()                   {}
func (*system) listen(func(), <-chan struct{}) {}

// list takes every address as lasting, as package net tells no more.
func list(bool) ([]Interface, error) {
	interfaces, err := net.Interfaces()
	if err != nil {
		return nil, fmt.Errorf("list network interfaces: %w", err)
	}
	found := table{}
	for _, in := range interfaces {
		addrs, err := in.Addrs()
		if err != nil {
			return nil, fmt.Errorf("list the addresses of %s: %w", in.Name, err)
		}
		found[in.Index] = &Interface{Index: in.Index, Name: in.Name, MTU: in.MTU, Flags: in.Flags}
		for _, addr := range addrs {
			if prefix, err := netip.ParsePrefix(addr.String()); err == nil {
				found.addAddr(in.Index, prefix.Addr().AsSlice(), prefix.Bits(), Lasting)
			}
		}
	}
	return found.sorted(), nil
}
