// Package layers tests the shape of the source: which package may import which, and
// that the state machines stay pure.
package layers
