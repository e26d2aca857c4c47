package main

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/pflag"

	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic"
)

// settings holds the flags of a member as they were typed.
type settings struct {
	name, keyFile, cluster string
	group, iface, listen   string
	history                string
	dataDir, retain        string
	from                   uic.Order
	minVoters              int
	peers                  []string
	excludeAfter, maxStall duration
	insecure, rejoin, json bool
	early                  bool
	path                   pathFlags
	http                   httpFlags
	site                   siteFlags
}

func (s *settings) register(f *pflag.FlagSet) {
	s.excludeAfter = duration(3 * time.Second)
	f.SortFlags = false
	f.StringVar(&s.name, "name", "", "this member's `NAME` (default: the host name)")
	f.StringArrayVar(&s.peers, "peers", nil, "the founders' `NAMES`, as in a,b,c, and not their addresses (default: join a running group, and never found one)")
	f.StringVar(&s.keyFile, "key-file", "", "`FILE` with the group key, from 'urgcnode keygen'")
	f.BoolVar(&s.insecure, "insecure", false, "use no key: anyone on the network can read, send and join")
	f.StringVar(&s.cluster, "cluster", "urgc", "`NAME` that keeps groups on one address apart")
	f.StringVar(&s.group, "group", "", "multicast `ADDR:PORT` (default: 239.255.77.77:7777, or [ff15::7777]:7777 beside IPv6 addresses)")
	f.StringVar(&s.iface, "iface", "", "network interface `NAME` (default: the most suitable one, as the host changes)")
	f.StringVar(&s.listen, "listen", "", "this member's unicast `ADDR:PORT`; :PORT is every address (default: a --seed's port, or else a free one)")
	s.path.register(f)
	s.http.register(f)
	s.site.register(f)
	f.StringVar(&s.dataDir, "data-dir", "", "keep a log in `DIR`, so that nothing is lost when every member loses power (default: in memory)")
	f.StringVar(&s.retain, "retain", "", "`SIZE` of the log to keep in --data-dir (default 1GiB)")
	f.Uint64Var((*uint64)(&s.from), "from", 0, "with --data-dir, print from the event with this `ORDER` number, or report the gap (default: all that is retained)")
	f.IntVar(&s.minVoters, "min-voters", 3, "with --data-dir, absent members keep their votes rather than leave fewer than `N` voters")
	f.BoolVar(&s.rejoin, "rejoin", false, "after losing its place in the group, join again and report the gap instead of exiting")
	f.BoolVar(&s.json, "json", false, "print JSON Lines with order numbers, senders, changes of membership (views) and gaps")
	f.BoolVar(&s.early, "early", false, "send lines as early messages, and print those on arrival: sooner, but in no agreed order")
	f.Var(&s.excludeAfter, "exclude-after", "how long a member may be silent before it is excluded")
	f.Var(&s.maxStall, "max-stall", "give up this member's place once its output has been full and unread this long (default: never)")
	f.StringVar(&s.history, "history", "64MiB", "`SIZE` of the history from which slow or paused members catch up")
}

// config checks what only the command line knows, in the flags' own words, and
// leaves the rest to uic.Open.
func (s *settings) config() (uic.Config, error) {
	cfg := uic.Config{
		Insecure: s.insecure, Cluster: s.cluster, Interface: s.iface, Rejoin: s.rejoin, Early: s.early,
		ExcludeAfter: time.Duration(s.excludeAfter), MaxStall: time.Duration(s.maxStall),
	}
	var err error
	if cfg.Name, err = nameOrHost(s.name); err != nil {
		return cfg, err
	}
	if cfg.Peers, err = parsePeers(s.peers); err != nil {
		return cfg, err
	}
	if cfg.Key, cfg.AcceptKeys, err = s.keys(); err != nil {
		return cfg, err
	}
	if cfg.Group, cfg.Listen, err = s.addresses(); err != nil {
		return cfg, err
	}
	if cfg.HistoryBytes, err = parseSize(s.history); err != nil {
		return cfg, usagef("--history %q: %w", s.history, err)
	}
	if err = s.durable(&cfg); err != nil {
		return cfg, err
	}
	if cfg.ExcludeAfter == 0 {
		return cfg, usagef("--exclude-after must be more than zero, as in 3s")
	}
	return cfg, s.path.apply(&cfg)
}

func (s *settings) durable(cfg *uic.Config) error {
	if cfg.MinVoters = s.minVoters; s.minVoters < 1 || s.minVoters > wire.MaxMembers {
		return usagef("--min-voters %d: give a number from 1 to %d", s.minVoters, wire.MaxMembers)
	}
	if s.dataDir == "" && (s.retain != "" || s.from != 0) {
		return usagef("--retain and --from are for the log on disk; give --data-dir DIR too")
	}
	if cfg.DataDir, cfg.From = s.dataDir, s.from; s.retain == "" {
		return nil
	}
	size, err := parseSize(s.retain)
	if err != nil {
		return usagef("--retain %q: %w", s.retain, err)
	}
	cfg.RetainBytes = int64(size)
	return nil
}

func (s *settings) keys() (uic.Key, []uic.Key, error) {
	switch {
	case s.insecure && s.keyFile != "":
		return uic.Key{}, nil, usagef("--key-file and --insecure contradict each other; give only one")
	case s.insecure:
		return uic.Key{}, nil, nil
	case s.keyFile == "":
		return uic.Key{}, nil, usagef("give --key-file FILE (make one with 'urgcnode keygen FILE'), or --insecure on a network that you trust")
	}
	keys, err := uic.ReadKeysFile(s.keyFile)
	if err = cmp.Or(err, link.CheckCipher()); err != nil {
		return uic.Key{}, nil, usageError{err}
	}
	return keys[0], keys[1:], nil
}

func (s *settings) addresses() (group, listen netip.AddrPort, err error) {
	group, err = netip.ParseAddrPort(cmp.Or(s.group, s.defaultGroup()))
	if err != nil || !group.Addr().IsMulticast() || group.Port() == 0 {
		return group, listen, usagef("--group %q: give a multicast address and a port, as in 239.255.77.77:7777 or [ff15::7777]:7777", s.group)
	}
	if s.listen == "" {
		return group, listen, nil
	}
	text := s.listen
	if strings.LastIndexByte(text, ':') == 0 {
		wildcard := "[::]"
		if group.Addr().Is4() {
			wildcard = "0.0.0.0"
		}
		text = wildcard + text
	}
	if listen, err = netip.ParseAddrPort(text); err != nil {
		return group, listen, usagef("--listen %q: give an IP address of this host and a port, as in 192.0.2.1:7778, or only :7778", s.listen)
	}
	return group, listen, nil
}

func nameOrHost(name string) (string, error) {
	if name != "" {
		return name, nil
	}
	host, err := os.Hostname()
	if err != nil {
		return "", usagef("give --name, since the host name is unknown: %w", err)
	}
	return host, nil
}

func parsePeers(lists []string) ([]string, error) {
	var peers []string
	for _, list := range lists {
		for name := range strings.SplitSeq(list, ",") {
			if name = strings.TrimSpace(name); name == "" {
				return nil, usagef("--peers %q has an empty name; write it as a,b,c", list)
			}
			peers = append(peers, name)
		}
	}
	return peers, nil
}

// parseSize insists on a unit, because a bare 64 is more likely MiB than bytes.
func parseSize(text string) (int, error) {
	digits := strings.TrimRightFunc(strings.TrimSpace(text), unicode.IsLetter)
	unit := map[string]uint64{
		"b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9,
		"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30,
		"k": 1 << 10, "m": 1 << 20, "g": 1 << 30,
	}[strings.ToLower(strings.TrimSpace(text)[len(digits):])]
	n, err := strconv.ParseUint(strings.TrimSpace(digits), 10, 64)
	if err != nil || unit == 0 || n == 0 {
		return 0, errors.New("give a whole number above zero and a unit, as in 512KiB, 64MiB or 1GiB")
	}
	if n > math.MaxInt/unit {
		return 0, fmt.Errorf("that is more than the %d bytes that this system can address", math.MaxInt)
	}
	return int(n * unit), nil //nolint:gosec // Checked just above.
}

// duration is a flag that refuses negative times and shows how to write one.
type duration time.Duration

func (d *duration) Set(text string) error {
	v, err := time.ParseDuration(text)
	if err != nil || v < 0 {
		return errors.New("give a time with a unit, as in 500ms, 3s or 1m")
	}
	*d = duration(v)
	return nil
}

func (d *duration) String() string {
	if *d == 0 {
		return "0" // The spelling that pflag leaves out of the help.
	}
	return time.Duration(*d).String()
}

func (*duration) Type() string { return "TIME" }
