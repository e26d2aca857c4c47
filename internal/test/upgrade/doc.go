// Package upgrade runs today's code against each release, which it builds from the
// repository's history: in one group, as client and member, on one data directory,
// and as the library under the release's examples.
package upgrade
