// Package emulator runs a deflection mesh on one Linux machine: a network
// namespace for each node, veth links between them, and one process that plays
// every switch.
//
// The namespaces have no names and nothing is added to the machine's own, so the
// kernel removes a node as soon as no process is left on it.
package emulator
