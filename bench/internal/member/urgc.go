//go:build linux

// Package member holds the systems under test that need no other module: urgc,
// and plain multicast as the limit.
package member

import (
	"context"
	"fmt"
	"net/netip"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/bench/internal/worker"
	"github.com/urgc/urgc/internal/net/udp"
	"github.com/urgc/urgc/uic"
)

type urgc struct {
	member *uic.Member
	view   atomic.Uint64
	room   int
	early  bool
}

// OpenURGC starts an encrypted member on default settings.
func OpenURGC(setup worker.Setup, sink *worker.Sink) (worker.Member, error) {
	return open(uic.Config{}, setup, sink)
}

// OpenEarly starts such a member, which sends and reads early messages.
func OpenEarly(setup worker.Setup, sink *worker.Sink) (worker.Member, error) {
	return open(uic.Config{Early: true}, setup, sink)
}

// OpenUnicast starts such a member with no multicast.
func OpenUnicast(setup worker.Setup, sink *worker.Sink) (worker.Member, error) {
	const port = 7778
	return open(uic.Config{
		NoMulticast: true, Listen: netip.AddrPortFrom(setup.Addrs[setup.Index], port),
		Seeds: []string{netip.AddrPortFrom(setup.Addrs[0], port).String()},
	}, setup, sink)
}

func open(cfg uic.Config, setup worker.Setup, sink *worker.Sink) (worker.Member, error) {
	var peers []string
	for i := range setup.Addrs {
		peers = append(peers, fmt.Sprintf("m%02d", i))
	}
	cfg.DataDir = setup.OwnDir()
	cfg.Name, cfg.Peers, cfg.Key, cfg.Interface = peers[setup.Index], peers, uic.Key(setup.Key), setup.Interface
	u := &urgc{early: cfg.Early}
	if setup.SocketBuffer > 0 {
		// The kernel trims a request to its limit, so to ask for the limit is to
		// have it. The transport reads back what it got, as it always does.
		t, err := udp.Open(udp.Config{Group: udp.DefaultGroup(false), Interface: setup.Interface, SocketBuffer: setup.SocketBuffer})
		if err != nil {
			return nil, err
		}
		cfg.Transport, cfg.Interface, u.room = t, "", t.Info().ReceiveBuffer
	}
	if setup.Service {
		return u.serve(cfg, sink)
	}
	member, err := uic.Open(cfg)
	if err != nil {
		return nil, err
	}
	u.member = member
	go u.read(sink)
	return u, nil
}

func (u *urgc) read(sink *worker.Sink) {
	for ind, err := range u.member.Indications(context.Background()) {
		switch {
		case err != nil:
			sink.Fail(err)
		case ind.Kind == uic.KindMessage && ind.Early:
			sink.Arrive(ind.Data)
		case ind.Kind == uic.KindMessage, ind.Kind == uic.KindOrdered:
			sink.Deliver(ind.Data)
		case ind.Kind == uic.KindView:
			u.view.Store(uint64(ind.View.Number))
		case ind.Kind == uic.KindGap:
			sink.Fail(fmt.Errorf("a founder missed orders %d to %d", ind.GapFrom, ind.Order))
		}
	}
}

func (u *urgc) Send(ctx context.Context, data []byte) error {
	_, err := u.member.Submit(ctx, uic.Message{Data: data, Early: u.early})
	return err
}

func (u *urgc) State() worker.State {
	view := u.view.Load()
	return worker.State{Ready: view > 0, Epoch: view, SocketRoom: u.room}
}

func (u *urgc) Repairs() worker.Repairs {
	c := u.member.Status().Counters
	return worker.Repairs{Repeated: c.RepeatedDatagrams, Recoveries: c.Recoveries, NACKs: c.NACKs}
}
