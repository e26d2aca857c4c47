package doctor

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/net/seed"
)

// Verdict says how much a finding matters.
type Verdict string

const (
	Fine Verdict = "ok"
	// Warning means that a group runs, but not as well as it could.
	Warning Verdict = "warning"
	Problem Verdict = "PROBLEM"
)

// Finding is one thing that the doctor has found out.
type Finding struct {
	Verdict Verdict
	Topic   string
	Fact    string
	Cure    string
}

type findings []Finding

func (f *findings) add(verdict Verdict, topic, cure, format string, args ...any) {
	*f = append(*f, Finding{verdict, topic, fmt.Sprintf(format, args...), cure})
}

const (
	keyCure     = "Copy one key file to every host."
	modeCure    = "Give every host --key-file, or every host --insecure."
	clusterCure = "Give every host the same --cluster."
	versionCure = "Upgrade the older urgcnode."
)

func (e *exam) findings() []Finding {
	var f findings
	e.judgeHost(&f)
	slices.SortFunc(e.peers, func(a, b *peer) int { return cmp.Or(cmp.Compare(a.name, b.name), a.addr.Compare(b.addr)) })
	for _, p := range e.peers {
		e.judgePaths(&f, p)
		e.judgeSettings(&f, p)
	}
	e.judgeOthers(&f)
	return f
}

func (e *exam) judgeHost(f *findings) {
	site := e.network.Site()
	own := site.Addr
	for _, change := range e.changes {
		f.add(Warning, "interface", "", "changed meanwhile: %s", change)
	}
	if site.Trouble != "" {
		f.add(Problem, "interface", "A member would wait until that is mended.", "%s", site.Trouble)
	} else {
		f.add(Fine, "interface", "", "%s, address %v, MTU %d", site.Interface, own, site.MTU)
	}
	if addr, taken := e.neighbour(); taken && e.Network.Listen.IsValid() && !e.members.known().has(addr) && !e.isDoctor(addr) {
		f.add(Problem, "port", "Stop the program that holds it, or give --listen another.", "port %d cannot be bound here, and no member answers on it", addr.Port())
	}
	if e.Keyless {
		f.add(Warning, "key", "Give --key-file or --config to check it.", "none was given, so keys are not compared")
	}
	if site.BufferCure != "" {
		f.add(Warning, "socket buffers", "Run: "+site.BufferCure, "the kernel grants only %d KiB, which limits the whole group's throughput", site.Buffer>>10)
	} else {
		f.add(Fine, "socket buffers", "", "%d KiB", site.Buffer>>10)
	}
	if err := seed.Check(e.Seeds, own.Addr()); err != nil {
		f.add(Problem, "seeds", "Correct --seed, --listen or --group.", "%v", err)
	} else if e.sendErr != nil {
		f.add(Warning, "sending", "Check this host's routes and its outgoing firewall.", "%v", e.sendErr)
	}
	if e.seedErr != nil {
		f.add(Problem, "seeds", "Correct the name, or give an address.", "%v", e.seedErr)
	}
}

func (p *peer) String() string { return fmt.Sprintf("%s (%v)", p.name, p.addr.Addr()) }

func (e *exam) judgePaths(f *findings, p *peer) {
	if port, ok := e.membersPort(p); ok && (!p.told.unicast || !p.heard.unicast) {
		f.add(Warning, "unicast", "Nothing needs mending if the group is healthy. For a direct test, give each doctor a --listen port that the firewalls pass.",
			"members run here and on %v, on port %d; the doctors' own ports are closed, so unicast was not tested", p, port)
	} else if p.told.of != e.self {
		f.add(Problem, "network", "Let UDP from this host through that one's firewall, and check this host's routes.",
			"%v is heard here, but nothing from this host reaches it, by multicast or unicast", p)
	} else {
		cure := "Let UDP between the members' addresses through the firewalls. To open just one port, fix it with --listen."
		f.addPath("unicast", p, p.told.unicast, p.heard.unicast, Problem, cure)
	}
	if p.told.of != e.self {
		return
	}
	if !e.Network.NoMulticast {
		cure := fmt.Sprintf("The group falls back to unicast if its members find each other: give them --listen and --seed. "+
			"For multicast, give all the same --group, open UDP port %d and IGMP or MLD in the firewalls, "+
			"give a snooping switch a querier, and raise --ttl across a multicast router.", e.Network.Group.Port())
		f.addPath("multicast", p, p.told.multicast, p.heard.multicast, Warning, cure)
	}
	if p.trusted && p.told.unicast { // or else it was sent nothing large
		e.judgeSize(f, p)
	}
}

// membersPort finds the fixed port of members that run both here and on a peer's host.
// A firewall may pass it and no other.
func (e *exam) membersPort(p *peer) (uint16, bool) {
	known := slices.DeleteFunc(e.members.known(), e.isDoctor)
	for _, theirs := range known {
		there := slices.ContainsFunc(p.addrs, func(a netip.AddrPort) bool { return a.Addr() == theirs.Addr() })
		if there && slices.ContainsFunc(known, func(ours netip.AddrPort) bool {
			return ours != theirs && ours.Port() == theirs.Port() && e.network.IsLocal(ours.Addr())
		}) {
			return theirs.Port(), true
		}
	}
	return 0, false
}

func (e *exam) judgeSize(f *findings, p *peer) {
	headers := e.network.Site().Headers
	most, passed := e.network.Info().MaxDatagram+headers, p.told.largest+headers
	released := e.members.released
	if !p.probing {
		released = append(slices.Clone(released), p.addr)
	}
	switch {
	case passed >= most:
		f.add(Fine, "path MTU", "", "packets of %d bytes reach %v", most, p)
	case len(released) == 0:
		f.add(Fine, "path MTU", "", "packets of %d bytes reach %v, though this host can send %d; members find that out by themselves", passed, p, most)
	default:
		f.add(Problem, "path MTU", fmt.Sprintf("Upgrade it, or until then give it --mtu %d.", passed),
			"packets of over %d bytes do not reach %v, and the first release, which cannot find that out, runs at %v", passed, p, []netip.AddrPort(released))
	}
}

func (f *findings) addPath(topic string, p *peer, to, from bool, verdict Verdict, cure string) {
	switch {
	case to && from:
		f.add(Fine, topic, "", "works both ways with %v", p)
	case to:
		f.add(verdict, topic, cure, "does not arrive from %v, though it works the other way", p)
	case from:
		f.add(verdict, topic, cure, "does not reach %v, though it works the other way", p)
	default:
		f.add(verdict, topic, cure, "works in neither direction with %v", p)
	}
}

func (e *exam) judgeSettings(f *findings, p *peer) {
	before := len(*f)
	switch {
	case p.keyless || e.Keyless:
	case p.insecure != (len(e.Keys) == 0):
		f.add(Problem, "key", modeCure, "only one of this host and %v has a key", p)
	case !p.sameKey:
		f.add(Problem, "key", keyCure, "%v has a different key", p)
	}
	if p.cluster != e.Cluster {
		f.add(Problem, "cluster", clusterCure, "%v calls the cluster %q, and this host %q", p, p.cluster, e.Cluster)
	}
	if p.version != link.Version {
		f.add(Problem, "version", versionCure, "%v speaks wire version %d, and this host %d", p, p.version, link.Version)
	}
	if p.name == e.Name && !e.network.IsLocal(p.addr.Addr()) {
		f.add(Problem, "name", "Give each member its own --name.", "%v has this host's name", p)
	}
	if len(*f) == before && (p.keyless || e.Keyless) {
		f.add(Fine, "settings", "", "%v has the same cluster name", p)
	} else if len(*f) == before {
		f.add(Fine, "settings", "", "%v has the same key and cluster name", p)
	}
}

// judgeOthers covers running members, and those who were not heard at all.
func (e *exam) judgeOthers(f *findings) {
	members, strangers := slices.DeleteFunc(slices.Clone(e.members.friends), e.isDoctor), slices.DeleteFunc(slices.Clone(e.members.strangers), e.isDoctor)
	strangers = slices.DeleteFunc(strangers, func(a netip.AddrPort) bool { return slices.Contains(members, a) })
	if how := "unicast"; len(members) != 0 {
		if e.members.spoke {
			how = "multicast"
		}
		f.add(Fine, "members", "", "running members with this key and cluster name are heard by %s: %v", how, members)
	}
	if drops := e.members.link.Drops(); len(strangers) != 0 && e.Keyless && drops.OtherMode != 0 {
		f.add(Fine, "members", "", "running members that have a key are heard: %v", strangers)
	} else if len(strangers) != 0 {
		// They may be another group, unless they are all that there is.
		verdict := Warning
		if len(members)+len(e.peers) == 0 {
			verdict = Problem
		}
		what, cure := "a different key", keyCure
		switch {
		case drops.Damaged != 0:
		case drops.OtherMode != 0:
			what, cure = "a different choice of --insecure", modeCure
		case drops.OtherCluster != 0:
			what, cure = "a different cluster name", clusterCure
		default:
			what, cure = "a different wire version", versionCure
		}
		f.add(verdict, "members", cure+" If they are another group, do nothing.", "running members are heard that have %s: %v", what, strangers)
	}
	e.judgeSeeds(f)
	if site := e.network.Site(); len(e.peers)+len(members)+len(strangers) == 0 && site.Trouble == "" {
		cure := "Run the doctor on another host at the same time, with the same --group. If it is running, " +
			"check --iface and the firewalls; then suspect multicast, and give both the --seed of one of them, as in HOST:7778."
		if site.Doubt != "" {
			cure += " Note that " + site.Doubt + "."
		}
		f.add(Problem, "network", cure, "no other host was heard on %s", site.Interface)
	}
}

func (e *exam) judgeSeeds(f *findings) {
	heard := slices.Concat(e.members.friends, e.members.strangers)
	for _, p := range e.peers {
		heard = append(heard, p.addrs...)
	}
	slices.SortFunc(e.seeds, netip.AddrPort.Compare)
	for _, addr := range e.seeds {
		// A seed on this host is called at two addresses, and one answer is enough.
		answered := heard.has(addr) || e.network.IsLocal(addr.Addr()) && slices.ContainsFunc(heard, func(a netip.AddrPort) bool {
			return a.Port() == addr.Port() && e.network.IsLocal(a.Addr())
		})
		switch {
		case answered:
		case e.members.working.has(addr):
			f.add(Fine, "seeds", "", "the member at %v works with the group, though its answers do not reach the doctor's port", addr)
		default:
			f.add(Problem, "seeds", "Run a member or the doctor there with that port, and let UDP through both ways.", "nothing answers at %v", addr)
		}
	}
}
