// Package object runs named objects in a group, and orders only the operations that
// conflict. Compatible ones run side by side, on all cores.
//
// Declare each operation as an [Op], keep its state in a [Table] or a [Counter], list
// the operations in an [Object], and [Start] a member that hosts it. A call is a
// transaction: it takes effect whole, with all the calls that it makes, or not at all.
// [All], [Any] and [AtLeast] call several objects at once.
//
// The design is from T. Tachikawa and M. Takizawa, "Object-Based Group Communication
// for Distributed Systems". docs/reference/objects.md is the manual.
package object
