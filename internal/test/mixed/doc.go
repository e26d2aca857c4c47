// Package mixed tests what no one public package can by itself: members of different
// packages in one group, and what the packages must all do alike.
package mixed
