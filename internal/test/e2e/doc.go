// Package e2e tests the urgcnode program as its users run it: real processes,
// pipes and signals, on hosts that are network namespaces.
package e2e
