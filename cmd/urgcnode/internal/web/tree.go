package web

import (
	"context"
	"errors"
	"iter"
	"net/http"
	"regexp"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/urgc/urgc/tree"
)

// maxChannelsShown bounds the channels in a status and among the metrics.
const maxChannelsShown = 100

// Tree is the body of /v1/tree.
type Tree struct {
	Site         string    `json:"site"` // empty until it is installed
	Listening    string    `json:"listening,omitempty"`
	Parent       *Link     `json:"parent,omitempty"`
	Children     []Link    `json:"children"`
	Channels     []Channel `json:"channels"`
	ChannelCount int       `json:"channel_count"`
	Entities     int       `json:"entities"`
	Waiting      int       `json:"waiting"`
	Gaps         uint64    `json:"gaps"`
	Problems     []string  `json:"problems"`
}

// LinkState sums a Link up.
type LinkState string

const (
	LinkUp      LinkState = "up"
	LinkDown    LinkState = "down"
	LinkGivenUp LinkState = "given_up"
)

// Link is the link to a site's parent, or to a child.
type Link struct {
	Site          string    `json:"site"`
	State         LinkState `json:"state"`
	Holder        string    `json:"holder"`
	SilentSeconds float64   `json:"silent_seconds"`
	LagSeconds    float64   `json:"lag_seconds"`
	LagBytes      int       `json:"lag_bytes"`
	Sent          uint64    `json:"sent"`
	Received      uint64    `json:"received"`
}

// Channel is one that has a member at the site or below it.
type Channel struct {
	Name    string `json:"name"`
	Root    string `json:"root"`
	Below   bool   `json:"below"`
	Members int    `json:"members"`
}

// Reinstalled is the answer to POST /v1/tree/reinstall.
type Reinstalled struct {
	Reinstalled bool `json:"reinstalled"`
}

// Links yields each link, after "parent" or "child".
func (t *Tree) Links() iter.Seq2[string, Link] {
	return func(yield func(string, Link) bool) {
		if t.Parent != nil && !yield("parent", *t.Parent) {
			return
		}
		for _, child := range t.Children {
			if !yield("child", child) {
				return
			}
		}
	}
}

// treeOf returns nil for a member that has no part in a site.
func treeOf(site *tree.Site) *Tree {
	if site == nil {
		return nil
	}
	in := site.Status()
	t := &Tree{
		Site: in.Name, Listening: in.Listening, Children: []Link{}, Channels: make([]Channel, len(in.Channels)), ChannelCount: len(in.Channels),
		Entities: in.Entities, Waiting: in.Waiting, Gaps: in.Gaps, Problems: append([]string{}, in.Problems...),
	}
	if in.Parent != nil {
		t.Parent = new(linkOf(in.Parent))
	}
	for i := range in.Children {
		t.Children = append(t.Children, linkOf(&in.Children[i]))
	}
	for i, c := range in.Channels {
		t.Channels[i] = Channel{c.Name, c.Root, c.Below, c.Members}
	}
	return t
}

func linkOf(l *tree.LinkStatus) Link {
	state := LinkDown
	if l.GivenUp {
		state = LinkGivenUp
	} else if l.Up {
		state = LinkUp
	}
	return Link{l.Site, state, l.Holder, l.Silent.Seconds(), l.Lag.Seconds(), l.LagBytes, l.Sent, l.Received}
}

// addTree counts the tree's problems among the group's, which goes on ordering all the same.
func (s *Status) addTree(t *Tree) {
	if t == nil {
		return
	}
	s.Tree = new(*t)
	s.Tree.Channels = t.Channels[:min(len(t.Channels), maxChannelsShown)]
	for _, detail := range t.Problems {
		if s.Problems = append(s.Problems, Problem{"tree", []string{}, detail}); s.Health == Healthy {
			s.Health = Degraded
		}
	}
}

// treeAPI serves /v1/tree.
type treeAPI struct {
	site    *tree.Site // nil if the member has no part in one
	gate    *gate
	refuser *refuser
}

func (a *treeAPI) routes(rt *router) {
	atSite := func(h http.HandlerFunc) http.HandlerFunc {
		return rt.operation(func(w http.ResponseWriter, r *http.Request) {
			if a.site == nil {
				a.refuser.refuse(w, notFound, "this member has no part in a tree: ask one that runs with --tree-key-file")
				return
			}
			h(w, r)
		})
	}
	rt.route(http.MethodGet, "/v1/tree", atSite(func(w http.ResponseWriter, _ *http.Request) { answer(w, http.StatusOK, *treeOf(a.site)) }))
	rt.route(http.MethodDelete, "/v1/tree/children/{name}", atSite(a.removeSite))
	rt.route(http.MethodPost, "/v1/tree/reinstall", atSite(a.reinstall))
}

var childName = regexp.MustCompile(`^(\.[1-9][0-9]{0,19}){1,32}$`)

// CheckChildName refuses what cannot be the name of a site below the top.
func CheckChildName(name string) error {
	if !childName.MatchString(name) {
		return errors.New("a child site has a name such as .2 or .2.1")
	}
	return nil
}

func (a *treeAPI) removeSite(w http.ResponseWriter, r *http.Request) {
	a.gate.ask(w, r, CheckChildName, func(ctx context.Context, name string) error {
		err := a.site.RemoveChild(ctx, name)
		if err == nil {
			answer(w, http.StatusOK, Removed{name})
		}
		return err
	})
}

func (a *treeAPI) reinstall(w http.ResponseWriter, r *http.Request) {
	a.gate.ask(w, r, func(string) error { return nil }, func(ctx context.Context, _ string) error {
		err := a.site.Reinstall(ctx)
		if err == nil {
			answer(w, http.StatusOK, Reinstalled{true})
		}
		return err
	})
}

func collectTree(t *Tree, emit func(kind prometheus.ValueType, name, help string, labels prometheus.Labels, value float64)) {
	if t == nil {
		return
	}
	gauge := func(name, help string, labels prometheus.Labels, value float64) {
		emit(prometheus.GaugeValue, "tree_"+name, help, labels, value)
	}
	gauge("site_info", "1, with the site's name, which is empty until it is installed.", prometheus.Labels{"site": t.Site}, 1)
	gauge("problems", "Problems that the site reports.", nil, float64(len(t.Problems)))
	gauge("entities", "Entities at this site.", nil, float64(t.Entities))
	gauge("waiting_requests", "Requests that wait at this site.", nil, float64(t.Waiting))
	emit(prometheus.CounterValue, "tree_gaps_total", "Times that this site gave up on a child or an entity.", nil, float64(t.Gaps))
	// Two series with the same labels would fail the whole scrape.
	seen := map[[2]string]bool{}
	for role, l := range t.Links() {
		if key := [2]string{role, l.Site}; !seen[key] {
			seen[key] = true
			of := prometheus.Labels{"to": role, "site": l.Site}
			gauge("link_up", "1 if a link was heard in the last second.", of, bit(l.State == LinkUp))
			gauge("link_given_up", "1 while this site has given up on a child.", of, bit(l.State == LinkGivenUp))
			gauge("link_silent_seconds", "Time since a link was heard.", of, l.SilentSeconds)
			gauge("link_lag_seconds", "Age of the oldest item that the other end has yet to acknowledge.", of, l.LagSeconds)
			gauge("link_lag_bytes", "Bytes that the other end has yet to acknowledge.", of, float64(l.LagBytes))
			emit(prometheus.CounterValue, "tree_link_sent_total", "Items sent over a link.", of, float64(l.Sent))
			emit(prometheus.CounterValue, "tree_link_received_total", "Items received over a link.", of, float64(l.Received))
		}
	}
	rooted := map[string]int{}
	for i, c := range t.Channels {
		if rooted[c.Root]++; i < maxChannelsShown {
			gauge("channel_info", "1, with the root of each of the first "+strconv.Itoa(maxChannelsShown)+" channels by name.",
				prometheus.Labels{"channel": c.Name, "root": c.Root, "below": strconv.FormatBool(c.Below)}, 1)
		}
	}
	for root, n := range rooted {
		gauge("channels", "Channels with a member at this site or below it, by root.", prometheus.Labels{"root": root}, float64(n))
	}
}
