package lab

import (
	"encoding/binary"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Firewall makes the host drop all UDP from the LAN but that to some ports. It keeps
// no state, so an answer to any other port is dropped too. It replaces an earlier one.
func (h *Host) Firewall(ports ...uint16) error {
	return h.lan.locked(func() error {
		filtering.Lock()
		defer filtering.Unlock()
		conn, err := nftables.New(nftables.WithNetNSFd(int(h.ns.fd)))
		if err != nil {
			return err
		}
		table := conn.AddTable(&nftables.Table{Name: "firewall", Family: nftables.TableFamilyINet})
		chain := conn.AddChain(&nftables.Chain{
			Table: table, Name: "input", Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookInput, Priority: nftables.ChainPriorityFilter,
		})
		conn.FlushChain(chain)
		add := func(rule ...expr.Any) { conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: rule}) }
		const loopbackIndex, portOffset = 1, 2
		add(accept(expr.MetaKeyIIF, binary.NativeEndian.AppendUint32(nil, loopbackIndex))...)
		for _, port := range ports {
			add(&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: portOffset, Len: 2},
				&expr.Cmp{Register: 1, Op: expr.CmpOpEq, Data: binary.BigEndian.AppendUint16(nil, port)},
				&expr.Verdict{Kind: expr.VerdictAccept})
		}
		add(&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1}, &expr.Cmp{Register: 1, Op: expr.CmpOpEq, Data: []byte{unix.IPPROTO_UDP}},
			&expr.Verdict{Kind: expr.VerdictDrop})
		return conn.Flush()
	})
}
