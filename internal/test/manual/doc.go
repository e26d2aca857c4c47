// Package manual tests the pages under docs: that what they refer to exists, and that
// the tutorial works as it is written.
package manual
