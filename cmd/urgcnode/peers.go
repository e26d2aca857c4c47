package main

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

const usualPort = "7778"

// peerAddress is an item of --peers that is written as other systems want theirs.
type peerAddress struct{ name, host, port string }

// parsePeerAddress knows IP, HOST:PORT, a URL, and NAME= before any of them or a host.
func parsePeerAddress(text string) (p peerAddress, ok bool) {
	name, rest, named := strings.Cut(text, "=")
	if named {
		p.name, text = name, rest
	}
	if u, err := url.Parse(text); err == nil && u.Host != "" {
		text, ok = u.Host, true
	}
	p.host = strings.Trim(text, "[]")
	if host, port, err := net.SplitHostPort(text); err == nil && host != "" {
		if _, err := strconv.ParseUint(port, 10, 16); err == nil {
			p.host, p.port, ok = host, port, true
		}
	}
	if _, err := netip.ParseAddr(p.host); err == nil {
		return p, true
	}
	if !named {
		p.name = p.host
	}
	return p, ok || named && strings.Contains(p.host, ".")
}

// advisePeers gives the right line if the peers look like addresses, or else nothing. It is
// only advice, since such names work for founders that really have them, and for joiners.
func advisePeers(self string, peers []string) string {
	if _, odd := parsePeerAddress(self); odd && slices.Contains(peers, self) {
		return ""
	}
	var names, seeds, ports []string
	for _, text := range peers {
		p, ok := parsePeerAddress(text)
		if !ok {
			names = append(names, text)
			continue
		}
		port := cmp.Or(p.port, usualPort)
		if slices.Contains(names, p.name) {
			p.name = "" // two members on one host
		}
		names, seeds, ports = append(names, p.name), append(seeds, net.JoinHostPort(p.host, port)), append(ports, port)
	}
	if len(seeds) == 0 {
		return ""
	}
	letter := 0
	for i := range names {
		for ; names[i] == ""; letter++ {
			if name := exampleName(letter); !slices.Contains(names, name) {
				names[i] = name
			}
		}
	}
	if !slices.Contains(names, self) {
		self = names[0]
	}
	port := ports[0]
	if len(ports) == len(names) {
		port = ports[slices.Index(names, self)]
	}
	return fmt.Sprintf("--peers takes the founders' names, as each gives itself with --name, and not their addresses, which go in --seed: "+
		"write --name %s --peers %s --listen :%s --seed %s, with each host's own name and port",
		self, strings.Join(names, ","), port, strings.Join(seeds, ","))
}

// adviseName is for a member that was meant to be a founder, and whose host name is
// longer or spelt otherwise. Escapes show names that only look the same.
func adviseName(self string, peers []string) string {
	if len(peers) == 0 || slices.Contains(peers, self) {
		return ""
	}
	return fmt.Sprintf("this member's name, %+q, is not among the --peers %+q, so it can only join a running group: give a founder its --name exactly as it is listed",
		self, peers)
}

func exampleName(i int) string {
	if i < 26 {
		return string(rune('a' + i))
	}
	return "m" + strconv.Itoa(i+1)
}
