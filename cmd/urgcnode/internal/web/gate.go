package web

import (
	"context"
	"net/http"

	"github.com/urgc/urgc/uic"
)

// gate lets a request through to the group only if the member can serve it.
type gate struct {
	member  *uic.Member
	health  *health
	refuser *refuser
}

// inView keeps a member that has yet to read the log from listing nothing.
func (g *gate) inView(w http.ResponseWriter) bool {
	status := g.member.Status()
	ok := len(status.Members) != 0 && !status.Disk.Resuming
	if !ok {
		g.refuser.refuse(w, unavailable, "this member is not in a view, or is catching up: ask another")
	}
	return ok
}

// ask runs a call about the name in the path, and refuses the request if that fails.
func (g *gate) ask(w http.ResponseWriter, r *http.Request, check func(string) error, call func(context.Context, string) error) {
	name := r.PathValue("name")
	if err := check(name); err != nil {
		g.refuser.refuse(w, badRequest, "%v", err)
		return
	}
	if why := g.health.unready(g.member.Status()); why != "" {
		g.refuser.refuse(w, unavailable, "not sent, since %s: try another member", why)
		return
	}
	ctx, cancel := context.WithTimeoutCause(r.Context(), groupWait, errGroupSlow)
	defer cancel()
	if err := call(ctx, name); err != nil {
		g.refuser.fail(w, err, "it is safe to ask again at any member")
	}
}
