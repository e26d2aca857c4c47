//go:build linux

package member

import (
	"encoding/binary"
	"io"

	"github.com/urgc/urgc/bench/internal/worker"
	"github.com/urgc/urgc/uic"
)

// echo is a service that gives each query back, through the log or without it.
type echo struct {
	*urgc
	sink *worker.Sink
}

var _ uic.ReadService = echo{}

// serve runs the member as a replica of an echo.
func (u *urgc) serve(cfg uic.Config, sink *worker.Sink) (worker.Member, error) {
	replica, err := uic.Start(cfg, echo{u, sink})
	if err != nil {
		return nil, err
	}
	u.member = replica.Member()
	go func() { sink.Fail(replica.Wait()) }()
	return u, nil
}

func (r echo) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	switch ind.Kind {
	case uic.KindView:
		r.view.Store(uint64(ind.View.Number))
	case uic.KindMessage:
		r.sink.Deliver(ind.Data)
		reply(ind.Order, r.Read(ind.Data))
	default:
	}
}

func (r echo) Read(query []byte) []byte { return query }

func (r echo) Snapshot(w io.Writer) error { return binary.Write(w, binary.BigEndian, r.view.Load()) }

func (r echo) Restore(from io.Reader) error {
	var view uint64
	err := binary.Read(from, binary.BigEndian, &view)
	r.view.Store(view)
	return err
}
