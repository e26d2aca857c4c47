//go:build linux

package guest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/urgc/urgc/uic"
)

// Address is where the operator reaches a guest with replicas, on the loopback of its host.
// Each of the requests below is a POST, with its argument in "of". The answer is empty, or says what is wrong.
const Address = "127.0.0.1:8081"

// Request is the path of something that the operator asks.
type Request string

const (
	// Health takes the number of members that there should be.
	Health Request = "/health"
	// Remove takes a member's name.
	Remove Request = "/remove"
	// BackUp takes a directory, and writes a file there for each group.
	BackUp Request = "/backup"
	// Quiet ends the load, and succeeds once the replicas have applied all that was answered anywhere.
	Quiet Request = "/quiet"
	// Describe has each replica log its status.
	Describe Request = "/describe"
)

func (h *host) listen() error {
	listener, err := net.Listen("tcp", Address)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	for path, do := range map[Request]func(context.Context, Group, replica, string) error{
		Health: h.health, Remove: remove, BackUp: backUp, Quiet: h.settle, Describe: h.describe,
	} {
		mux.HandleFunc("POST "+string(path), func(w http.ResponseWriter, r *http.Request) {
			for i, replica := range h.replicas() {
				if err := do(r.Context(), Groups[i], replica, r.FormValue("of")); err != nil {
					_, _ = fmt.Fprintf(w, "in the group %s: %v. ", Groups[i], err)
				}
			}
		})
	}
	go func() { _ = (&http.Server{Handler: mux, ReadHeaderTimeout: time.Minute}).Serve(listener) }() // it lasts as long as the process
	return nil
}

func (h *host) health(ctx context.Context, group Group, r replica, members string) error {
	s := r.Member().Status()
	problems := slices.Concat(s.Rivals, s.Contradicts, s.HeldBackBy, s.Missing)
	if site := h.sites[group]; site != nil {
		problems = append(problems, site.Status().Problems...)
	}
	switch {
	case fmt.Sprint(len(s.View.Members)) != members:
		return fmt.Errorf("the view is %v (%s)", s.View.Members, s.WaitReason)
	case s.Disk.Resuming || s.Disk.Incomplete || s.Disk.Damaged || s.Disk.Hung:
		return fmt.Errorf("the disk is %+v", s.Disk)
	case len(problems) > 0:
		return fmt.Errorf("the status has %q", problems)
	}
	return r.Ready(ctx)
}

func (h *host) describe(_ context.Context, group Group, r replica, _ string) error {
	all := []any{r.Member().Status(), h.dice.Status()}
	if site := h.sites[group]; site != nil {
		all[1] = site.Status()
	}
	return json.NewEncoder(os.Stderr).Encode(all)
}

func remove(ctx context.Context, _ Group, r replica, name string) error {
	if err := r.Member().RemoveMember(ctx, name); !errors.Is(err, uic.ErrNoMember) {
		return err
	}
	return nil
}

func backUp(ctx context.Context, group Group, r replica, dir string) error {
	file, err := os.Create(filepath.Join(dir, string(group)))
	if err != nil {
		return err
	}
	return errors.Join(r.Member().Backup(ctx, file), file.Close())
}

func (h *host) settle(ctx context.Context, _ Group, r replica, _ string) error {
	h.quiet()
	h.loops.Wait()
	if _, err := r.Member().Barrier(ctx); err != nil {
		return err
	}
	if open := h.dice.Status().Open; open > 0 {
		return fmt.Errorf("the primary has %d requests open", open)
	}
	return nil
}
