package lab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"sync"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// The counters are named objects so that they outlive the rules.
const (
	lostCounter    = "lost"
	blockedCounter = "blocked"
)

func faultTable() *nftables.Table {
	return &nftables.Table{Name: "lab", Family: nftables.TableFamilyNetdev}
}

// filtering is shared by all LANs, because nftables numbers its sets from a global
// counter that it does not lock.
var filtering sync.Mutex

// filter replaces the host's rules in one transaction.
func (n *namespace) filter(f faults) error {
	filtering.Lock()
	defer filtering.Unlock()
	conn, err := nftables.New(nftables.WithNetNSFd(int(n.fd)))
	if err != nil {
		return err
	}
	chain := &nftables.Chain{
		Table: faultTable(), Name: "arrivals", Device: Interface,
		Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookIngress, Priority: nftables.ChainPriorityFilter,
	}
	if !f.filtered {
		conn.AddTable(chain.Table)
		conn.AddChain(chain)
		conn.AddObj(&nftables.CounterObj{Table: chain.Table, Name: lostCounter})
		conn.AddObj(&nftables.CounterObj{Table: chain.Table, Name: blockedCounter})
	}
	conn.FlushChain(chain)

	rules := [][]expr.Any{
		accept(expr.MetaKeyPROTOCOL, binary.BigEndian.AppendUint16(nil, unix.ETH_P_ARP)),
		accept(expr.MetaKeyL4PROTO, []byte{unix.IPPROTO_ICMPV6}),
		accept(expr.MetaKeyL4PROTO, []byte{unix.IPPROTO_IGMP}),
		// A host's copy of its own multicast never crossed the network.
		accept(expr.MetaKeyPKTTYPE, []byte{unix.PACKET_LOOPBACK}),
	}
	ofType := func(packetType byte) []expr.Any {
		return []expr.Any{&expr.Meta{Key: expr.MetaKeyPKTTYPE, Register: 1}, &expr.Cmp{Register: 1, Op: expr.CmpOpEq, Data: []byte{packetType}}}
	}
	for _, block := range []struct {
		senders []*Host
		only    []expr.Any
	}{{f.deafTo, nil}, {f.noMulticastFrom, ofType(unix.PACKET_MULTICAST)}, {f.noUnicastFrom, ofType(unix.PACKET_HOST)}} {
		if len(block.senders) == 0 {
			continue
		}
		// One set, not a rule for each sender: the kernel answers every rule,
		// and a few hundred answers overflow the netlink socket.
		senders := &nftables.Set{Table: chain.Table, Anonymous: true, Constant: true, KeyType: nftables.TypeEtherAddr}
		var macs []nftables.SetElement
		for _, h := range block.senders {
			macs = append(macs, nftables.SetElement{Key: h.mac()})
		}
		if err := conn.AddSet(senders, macs); err != nil {
			return err
		}
		rules = append(rules, drop(blockedCounter, append(block.only,
			&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseLLHeader, Offset: 6, Len: 6},
			&expr.Lookup{SourceRegister: 1, SetName: senders.Name, SetID: senders.ID},
		)...))
	}
	if f.loss > 0 {
		const scale = 1_000_000
		rules = append(rules, drop(lostCounter,
			&expr.Numgen{Register: 1, Type: unix.NFT_NG_RANDOM, Modulus: scale},
			// Registers are compared byte by byte.
			&expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 4, Size: 4},
			&expr.Cmp{Register: 1, Op: expr.CmpOpLt, Data: binary.BigEndian.AppendUint32(nil, uint32(math.Round(f.loss*scale)))},
		))
	}
	for _, rule := range rules {
		conn.AddRule(&nftables.Rule{Table: chain.Table, Chain: chain, Exprs: rule})
	}
	return conn.Flush()
}

func accept(key expr.MetaKey, value []byte) []expr.Any {
	return []expr.Any{
		&expr.Meta{Key: key, Register: 1},
		&expr.Cmp{Register: 1, Op: expr.CmpOpEq, Data: value},
		&expr.Verdict{Kind: expr.VerdictAccept},
	}
}

func drop(counter string, match ...expr.Any) []expr.Any {
	return append(match,
		&expr.Objref{Type: int(nftables.ObjTypeCounter), Name: counter},
		&expr.Verdict{Kind: expr.VerdictDrop},
	)
}

func (n *namespace) drops() (Drops, error) {
	lost, errLost := n.packets(lostCounter)
	blocked, errBlocked := n.packets(blockedCounter)
	return Drops{Lost: lost, Blocked: blocked}, errors.Join(errLost, errBlocked)
}

func (n *namespace) packets(counter string) (uint64, error) {
	conn, err := nftables.New(nftables.WithNetNSFd(int(n.fd)))
	if err != nil {
		return 0, err
	}
	obj, err := conn.GetObject(&nftables.CounterObj{Table: faultTable(), Name: counter})
	if err != nil {
		return 0, fmt.Errorf("read the counter %q: %w", counter, err)
	}
	c, ok := obj.(*nftables.CounterObj)
	if !ok {
		return 0, fmt.Errorf("%q is a %T, not a counter", counter, obj)
	}
	return c.Packets, nil
}
