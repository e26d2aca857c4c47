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
	own := e.transport.Info().Addr
	f.add(Fine, "interface", "", "%s, address %v, MTU %d", e.site.Interface, own, e.site.MTU)
	if e.site.BufferCure != "" {
		f.add(Warning, "socket buffers", "Run: "+e.site.BufferCure, "the kernel grants only %d KiB, which limits the whole group's throughput", e.site.Buffer>>10)
	} else {
		f.add(Fine, "socket buffers", "", "%d KiB", e.site.Buffer>>10)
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
	if p.told.of != e.self {
		f.add(Problem, "network", "Let UDP from this host through that one's firewall, and check this host's routes.",
			"%v is heard here, but nothing from this host reaches it, by multicast or unicast", p)
		return
	}
	unicastCure := "Let UDP between the members' addresses through the firewalls. To open just one port, fix it with --listen."
	f.addPath("unicast", p, p.told.unicast, p.heard.unicast, Problem, unicastCure)
	if !e.Network.NoMulticast {
		cure := fmt.Sprintf("The group falls back to unicast if its members find each other: give them --listen and --seed. "+
			"For multicast, give all the same --group, open UDP port %d and IGMP or MLD in the firewalls, "+
			"give a snooping switch a querier, and raise --ttl across a multicast router.", e.Network.Group.Port())
		f.addPath("multicast", p, p.told.multicast, p.heard.multicast, Warning, cure)
	}
	if !p.trusted || !p.told.unicast {
		return // it was sent nothing large
	}
	if most := e.transport.Info().MaxDatagram; p.told.largest < most {
		mtu := p.told.largest + e.site.Headers
		f.add(Problem, "path MTU", fmt.Sprintf("Give every member --mtu %d, or mend the path's MTU.", mtu),
			"packets of over %d bytes do not reach %v, but this host sends up to %d, so large messages would never arrive", mtu, p, most+e.site.Headers)
	} else {
		f.add(Fine, "path MTU", "", "packets of %d bytes reach %v", most+e.site.Headers, p)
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
	if p.insecure != (len(e.Keys) == 0) {
		f.add(Problem, "key", modeCure, "only one of this host and %v has a key", p)
	} else if !p.sameKey {
		f.add(Problem, "key", keyCure, "%v has a different key", p)
	}
	if p.cluster != e.Cluster {
		f.add(Problem, "cluster", clusterCure, "%v calls the cluster %q, and this host %q", p, p.cluster, e.Cluster)
	}
	if p.version != link.Version {
		f.add(Problem, "version", versionCure, "%v speaks wire version %d, and this host %d", p, p.version, link.Version)
	}
	if p.name == e.Name && p.addr.Addr() != e.transport.Info().Addr.Addr() {
		f.add(Problem, "name", "Give each member its own --name.", "%v has this host's name", p)
	}
	if len(*f) == before {
		f.add(Fine, "settings", "", "%v has the same key and cluster name", p)
	}
}

// judgeOthers covers running members, and those who were not heard at all.
func (e *exam) judgeOthers(f *findings) {
	isDoctor := func(addr netip.AddrPort) bool {
		return slices.ContainsFunc(e.peers, func(p *peer) bool { return p.addr == addr })
	}
	members, strangers := slices.DeleteFunc(e.members, isDoctor), slices.DeleteFunc(e.strangers, isDoctor)
	strangers = slices.DeleteFunc(strangers, func(a netip.AddrPort) bool { return slices.Contains(members, a) })
	if how := "unicast"; len(members) != 0 {
		if e.memberSpoke {
			how = "multicast"
		}
		f.add(Fine, "members", "", "running members with this key and cluster name are heard by %s: %v", how, members)
	}
	if len(strangers) != 0 {
		// They may be another group, unless they are all that there is.
		verdict := Warning
		if len(members)+len(e.peers) == 0 {
			verdict = Problem
		}
		what, cure := "a different key", keyCure
		switch drops := e.link.Drops(); {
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
	for _, addr := range e.seeds {
		if !isDoctor(addr) && !slices.Contains(members, addr) && !slices.Contains(strangers, addr) {
			f.add(Problem, "seeds", "Run the doctor there with that --listen port, and let UDP through both ways.", "nothing answers at %v", addr)
		}
	}
	if len(e.peers)+len(members)+len(strangers) == 0 {
		f.add(Problem, "network", "Run the doctor on another host at the same time, with the same --group. If it is running, "+
			"check --iface; then suspect multicast, and give both --listen :7778 and the other's address as --seed.",
			"no other host was heard on %s", e.site.Interface)
	}
}
