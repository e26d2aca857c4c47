// Package harness runs urgcnode for tests as its users do: real processes, pipes
// and signals, on hosts that are network namespaces.
package harness
