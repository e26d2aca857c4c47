package agree

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

// entity reads a script. "+a" is its entry to channel a, and "!a" a gap there. "ax1" reads
// x's message 1 in a, and ">a1" sends one.
func entity(name, script string) Entity {
	e := Entity{Name: name}
	for word := range strings.FieldsSeq(script) {
		switch word[0] {
		case '+':
			e.Read = append(e.Read, ChannelEvent{Type: "enter", Channel: word[1:2], Sender: name})
		case '=':
			e.Read = append(e.Read, ChannelEvent{Type: "enter", Channel: word[1:2], Sender: word[2:]})
		case '!':
			e.Read = append(e.Read, ChannelEvent{Type: "gap", Channel: word[1:]})
		case '>':
			e.Sent = append(e.Sent, Emitted{word[1:2], word[2:], len(e.Read)})
		default:
			e.Read = append(e.Read, ChannelEvent{Type: "message", Channel: word[:1], Sender: word[1:2], Data: word[2:]})
		}
	}
	return e
}

func TestCheckChannelsFindsEachKindOfFault(t *testing.T) {
	const x, y = "+a +b =ay =by ", "+a +b "
	for _, c := range []struct{ name, x, y, z, want string }{
		{"agreement", x + "az1 bz2", y + "az1 bz2", ">a1 >b2", ""},
		{"a gap excuses", x + "az1 az2 az3", y + "az1 !a +a az3", ">a1 >a2 >a3", ""},
		{"a hole", x + "az1 az2 az3", y + "az1 az3", ">a1 >a2 >a3", "where another read"},
		{"a missing end", x + "az1 az2", y + "az1", ">a1 >a2", "y never read"},
		{"a loss for all", x + "az1", y + "az1", ">a1 >a2", "which nobody read"},
		{"an invention", x + "az1", y + "az1", "", "which nobody sent"},
		{"a repeat", x + "az1 az1", y + "az1 az1", ">a1", "never read"},
		{"two orders across channels", x + ">a1 ax1 bz1", y + "bz1 ax1", ">b1", "no causal, total order"},
		{"a sender overtakes itself", x + "bz2 az1", y + "bz2 az1", ">a1 >b2", "no causal, total order"},
		{"an answer before its question", "+a =az az1 >b1", "+b =bz bx1 >c1", "+a +b +c cy1 >a1 az1 bx1", "no causal, total order"},
		{"a message after a gap", x + "az1", y + "!a az1", ">a1", "does not fit"},
	} {
		err := CheckChannels([]Entity{entity("x", c.x), entity("y", c.y), entity("z", c.z)})
		if c.want == "" {
			assert.NoError(t, err, c.name)
		} else {
			assert.ErrorContains(t, err, c.want, c.name)
		}
	}
}

func TestAnEntityMaySeeItsFormerSelfLeave(t *testing.T) {
	check := func(leavesFrom string) error {
		return CheckChannels([]Entity{{Name: "w", Sent: []Emitted{{Channel: "c", Data: "1", After: 4}}, Read: []ChannelEvent{
			{Type: "enter", Channel: "c", Site: ".2", Sender: "w"},
			{Type: "gap", Channel: "c"},
			{Type: "enter", Channel: "c", Site: ".3", Sender: "w"},
			{Type: "leave", Channel: "c", Site: leavesFrom, Sender: "w"},
			{Type: "message", Channel: "c", Site: ".3", Sender: "w", Data: "1"},
		}}})
	}
	assert.NoError(t, check(".2"))
	assert.ErrorContains(t, check(".3"), "does not fit")
}
