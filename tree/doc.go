// Package tree joins groups on different networks into a tree of sites, and gives them
// channels whose messages, entries and departures fit one causal, total order.
//
// Install makes a member's group a site. An Entity, inside a member or from Dial, enters
// channels, emits to them and reads their events. A message goes only to the sites on the
// way to its channel's members, so a channel within one site needs no link.
//
// It is C. Toinard's CTOP, with a whole group as each node, so that any member can fail.
// The tree's traffic takes no order numbers, and the group's own readers never see it.
//
// Errors match those of package uic. All methods are safe for concurrent use.
package tree
