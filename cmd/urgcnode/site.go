package main

import (
	"errors"
	"net"
	"slices"
	"strconv"

	"github.com/spf13/pflag"

	"github.com/urgc/urgc/tree"
	"github.com/urgc/urgc/uic"
)

var errTreeKey = errors.New("--tree-key-file holds a key of this group, which every other site would then have: make another with 'urgcnode keygen FILE'")

// siteFlags make a member's group a site of a tree.
type siteFlags struct {
	keyFile, listen string
	parents         []string
}

func (s *siteFlags) register(f *pflag.FlagSet) {
	f.StringVar(&s.keyFile, "tree-key-file", "", "make this group a site of the tree whose key is in `FILE`, from 'urgcnode keygen'; it is no group's key")
	f.StringVar(&s.listen, "tree-listen", "", "accept child sites over TCP at `ADDR:PORT`; :PORT is every address (default: accept none)")
	f.StringSliceVar(&s.parents, "parent", nil, "the --tree-listen `HOST:PORT` of a member of the parent site; repeat it for each (default: this site is the top)")
}

// sitePlan is a member's part in a tree. The zero value is to take none.
type sitePlan struct{ cfg tree.Config }

// plan comes before the member opens, so that a mistake does not cost the group a view.
func (s *siteFlags) plan(f *pflag.FlagSet, member *uic.Config) (sitePlan, error) {
	switch {
	// An unset shell variable must not make a site the top, or a group no site.
	case f.Changed("tree-key-file") && s.keyFile == "":
		return sitePlan{}, usagef("--tree-key-file is empty; name the tree's key, or leave the flag out")
	case f.Changed("parent") && len(s.parents) == 0:
		return sitePlan{}, usagef("--parent is empty; give HOST:PORT, or leave the flag out at the top of the tree")
	case s.keyFile == "" && (s.listen != "" || len(s.parents) != 0):
		return sitePlan{}, usagef("--tree-listen and --parent are for a site of a tree: give --tree-key-file FILE too (make one with 'urgcnode keygen FILE')")
	case s.keyFile == "":
		return sitePlan{}, nil
	}
	keys, err := uic.ReadKeysFile(s.keyFile)
	if err != nil {
		return sitePlan{}, usagef("--tree-key-file: %w", err)
	} else if len(keys) > 1 {
		return sitePlan{}, usagef("--tree-key-file %q has %d keys, and a tree has one: keep the one that the other sites have", s.keyFile, len(keys))
	}
	p := sitePlan{tree.Config{Key: keys[0], Listen: s.listen, Parents: s.parents}}
	if p.shares(member.Key, member.AcceptKeys) {
		return p, usageError{errTreeKey}
	}
	return p, s.checkAddresses()
}

func (s *siteFlags) checkAddresses() error {
	for _, parent := range s.parents {
		host, port, err := net.SplitHostPort(parent)
		if n, bad := strconv.ParseUint(port, 10, 16); err != nil || bad != nil || host == "" || n == 0 {
			return usagef("--parent %.80q: give the host and the --tree-listen port of a member of the parent site, as in paris-a:7780", parent)
		}
	}
	if s.listen == "" {
		return nil
	}
	trial, err := net.Listen("tcp", s.listen)
	if err != nil {
		return usagef("--tree-listen %.80q: %w; give an address of this host and a free port, as in 192.0.2.1:7780, or only :7780", s.listen, err)
	}
	return trial.Close()
}

func (p sitePlan) wanted() bool { return p.cfg.Key != uic.Key{} }

func (p sitePlan) shares(key uic.Key, accept []uic.Key) bool {
	return p.wanted() && (key == p.cfg.Key || slices.Contains(accept, p.cfg.Key))
}

// keySetter keeps the tree's key from becoming the group's when the key file is read again.
func (p sitePlan) keySetter(member *uic.Member) func(uic.Key, ...uic.Key) error {
	return func(key uic.Key, accept ...uic.Key) error {
		if p.shares(key, accept) {
			return errTreeKey
		}
		return member.SetKeys(key, accept...)
	}
}

// open starts the member, and its part in the site if there is one. That ends with the member.
func (p sitePlan) open(cfg uic.Config) (*uic.Member, *tree.Site, error) {
	member, err := uic.Open(cfg)
	if err != nil || !p.wanted() {
		return member, nil, err
	}
	site, err := tree.Install(member, p.cfg)
	if err != nil {
		return nil, nil, errors.Join(err, member.Close())
	}
	if address := site.Status().Listening; address != "" {
		cfg.Logger.Info("accepting child sites", "address", address)
	}
	return member, site, nil
}
