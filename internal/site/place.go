package site

import (
	"slices"
	"strings"
)

// place is who a site is, and where in the tree. Only the topology changes it.
type place struct {
	id      ID
	lineage Lineage
	path    Path
	top     bool
}

func (pl *place) childName(level string) string {
	return strings.TrimSuffix(pl.path.Name, ".") + "." + level
}

func (pl *place) pathOf(child *port) Path {
	return Path{pl.childName(child.name), append(slices.Clone(pl.path.Above), pl.id)}
}
