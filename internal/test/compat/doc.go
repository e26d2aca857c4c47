// Package compat has only tests. They hold what users can call against the
// record in the directory api; see docs/reference/compatibility.md.
package compat
