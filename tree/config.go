package tree

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net"
	"slices"
	"strconv"

	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/sitehost"
	"github.com/urgc/urgc/uic"
)

// Config sets up one member's part in a site. Key is required.
type Config struct {
	// Key authenticates and encrypts the links. Every site has the same one, and whoever
	// has it is trusted with every channel. It must not be a group's key.
	Key uic.Key
	// Listen is where this member accepts child sites over TCP, as ADDR:PORT. The
	// default is to accept none.
	Listen string
	// Parents are the Listen addresses of the parent's members, as HOST:PORT. List them
	// all, up to 64, since the link lasts only while one of these is up. A site with none is the top.
	Parents []string

	// Tests replace the network.
	listen func(address string) (net.Listener, error)
	dial   func(ctx context.Context, address string) (net.Conn, error)
}

const maxParents = 64

func badConfig(format string, args ...any) error {
	return fmt.Errorf("%w: %w", uic.ErrConfig, fmt.Errorf(format, args...))
}

func (c Config) settle(member sitehost.Settings) (Config, error) {
	switch {
	case c.Key == uic.Key{}:
		return c, badConfig("the tree has no key: make one, and give it to every site")
	case slices.Contains(member.Keys, [32]byte(c.Key)):
		return c, badConfig("the tree's key is this group's own, so other sites could read its traffic: make another for the tree")
	case len(c.Parents) > maxParents:
		return c, badConfig("there are %d parents: list the members of one site, which has at most %d", len(c.Parents), maxParents)
	}
	for _, parent := range c.Parents {
		host, port, err := net.SplitHostPort(parent)
		if n, bad := strconv.ParseUint(port, 10, 16); err != nil || bad != nil || host == "" || n == 0 {
			return c, badConfig("the parent %.80q is not of the form HOST:PORT", parent)
		}
	}
	if c.Parents = slices.Clone(c.Parents); c.listen == nil {
		c.listen = func(address string) (net.Listener, error) { return net.Listen("tcp", address) }
		c.dial = func(ctx context.Context, address string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", address)
		}
	}
	return c, nil
}

// lineageOf tells a site that is founded anew from another site, and gives no key away.
func lineageOf(member sitehost.Settings) site.Lineage {
	var key [32]byte
	if len(member.Keys) != 0 {
		key = member.Keys[0]
	}
	mac := hmac.New(sha256.New, key[:])
	mac.Write(fmt.Appendf(nil, "urgc tree lineage %q %q %q", member.Cluster, member.Group, slices.Sorted(slices.Values(member.Peers))))
	return site.Lineage(binary.BigEndian.Uint64(mac.Sum(nil)))
}
