package calls

import (
	"maps"
	"slices"
)

// vertex is an operation with all that it calls. The empty path is the whole transaction.
type vertex struct {
	tx   Order
	path path
}

// edge says that an operation cannot start until another vertex has ended.
type edge struct{ from, to vertex }

// detector finds deadlocks. Each executor reports its operations that have waited a
// whole tick, and one member looks for cycles. Its abort counts only through the log.
type detector struct {
	told    []edge
	reports map[string][]edge
}

func (d *detector) report(member string, edges []edge) {
	if d.reports == nil {
		d.reports = map[string][]edge{}
	}
	d.reports[member] = edges
}

// survey returns this member's edges, and whether they have changed.
func (d *detector) survey(open []*transaction) (edges []edge, news bool) {
	// A transaction of one operation holds nothing while it waits.
	if slices.ContainsFunc(open, func(tx *transaction) bool { return tx.nested != 0 || len(tx.request.call.Legs) > 1 }) {
		for _, tx := range open {
			for _, j := range tx.jobs {
				if j.here && j.state == waiting && len(edges) < maxEdges {
					if j.ticks++; j.ticks > 1 {
						edges = appendEdges(edges, j)
					}
				}
			}
		}
	}
	edges = edges[:min(len(edges), maxEdges)]
	news, d.told = !slices.Equal(edges, d.told), edges
	return edges, news
}

// appendEdges looks through the jobs that end by themselves once they are free.
func appendEdges(edges []edge, j *Job) []edge {
	from, seen := vertex{j.tx.order, j.path}, map[*Job]bool{}
	for todo := []*Job{j}; len(todo) != 0; todo = todo[1:] {
		for other := range todo[0].entry.Blockers() {
			switch {
			case seen[other]:
			case other.tx == nil || other.over:
				todo = append(todo, other)
			case other.tx != j.tx || todo[0] != j:
				edges = append(edges, edge{from, vertex{tx: other.tx.order}})
			case other.state != finished:
				edges = append(edges, edge{from, vertex{j.tx.order, other.path}})
			}
			seen[other] = true
		}
	}
	return edges
}

// victims returns the youngest transaction of each cycle, so the oldest call always gets through.
func (d *detector) victims(open map[Order]*transaction) (victims []*transaction) {
	g := graph{edges: map[Order][]edge{}, done: map[vertex]bool{}}
	for _, member := range slices.Sorted(maps.Keys(d.reports)) {
		for _, e := range d.reports[member] {
			if tx := open[e.from.tx]; tx != nil && !tx.aborting {
				g.edges[e.from.tx] = append(g.edges[e.from.tx], e)
			}
		}
	}
	for _, order := range slices.Sorted(maps.Keys(g.edges)) {
		for victim := g.search(vertex{tx: order}); victim != 0; victim = g.search(vertex{tx: order}) {
			victims = append(victims, open[victim])
			delete(g.edges, victim)
		}
	}
	return victims
}

type graph struct {
	edges map[Order][]edge
	done  map[vertex]bool // true if it leads to no cycle, and false while it is on the trail
	trail []vertex
}

// search returns the youngest transaction of a cycle that v leads to, or 0.
func (g *graph) search(v vertex) (victim Order) {
	if done, seen := g.done[v]; done {
		return 0
	} else if seen {
		for _, on := range g.trail[slices.Index(g.trail, v):] {
			victim = max(victim, on.tx)
		}
		return victim
	}
	g.done[v], g.trail = false, append(g.trail, v)
	for _, e := range g.edges[v.tx] {
		if victim == 0 && e.from.path.under(v.path) {
			victim = g.search(e.to)
		}
	}
	if g.done[v], g.trail = true, g.trail[:len(g.trail)-1]; victim != 0 {
		delete(g.done, v)
	}
	return victim
}
