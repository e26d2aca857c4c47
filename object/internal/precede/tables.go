// Package precede is significant precedence, from T. Tachikawa and M. Takizawa,
// "Object-Based Group Communication for Distributed Systems". A sender works out which
// earlier messages can matter to a new one, and a receiver holds it for those alone.
package precede

// Type classes a message by what it can pass on.
type Type uint8

// A request has input (I) or none, and changes state (S) or does not. A response has
// output (O) or none.
const (
	IS Type = iota
	IN
	NS
	NN
	O
	N
	Types = iota
)

// Request returns the type of a request.
func Request(input, changes bool) Type {
	switch {
	case input && changes:
		return IS
	case input:
		return IN
	case changes:
		return NS
	}
	return NN
}

// Response returns the type of a response.
func Response(output bool) Type {
	if output {
		return O
	}
	return N
}

// table has a row for the earlier message's type, and a column for the later one's.
// The paper's table orders the pairs marked o, and its text also those marked t.
type table [Types]string

func (t *table) orders(first, second Type) bool { return t[first][second] != '-' }

var (
	// Table 1: an operation sent the first, and a later, conflicting one sends the second.
	sendSend = table{
		IS: "otot" + "ot",
		IN: "tttt" + "tt",
		NS: "oto-" + "o-",
		NN: "tt--" + "t-",
		O:  "tttt" + "o-",
		N:  "tt--" + "--",
	}
	// Table 2: one operation received the first, and sends the second.
	receiveSend = table{
		IS: "ooo-" + "oo",
		IN: "oo--" + "oo",
		NS: "oto-" + "oo",
		NN: "tt--" + "oo",
		O:  "oo--" + "ot",
		N:  "----" + "--",
	}
	// Table 3: an operation received the first, and a later, conflicting one sends the second.
	receiveLaterSend = table{
		IS: "ooo-" + "o-",
		IN: "tt--" + "t-",
		NS: "oto-" + "o-",
		NN: "tt--" + "t-",
		O:  "tt--" + "t-",
		N:  "----" + "--",
	}
)
