//go:build !linux && !darwin

package web

import "net"

// boundUnsent does nothing: this system has no such option.
func boundUnsent(net.Conn) {}
