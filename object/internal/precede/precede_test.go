package precede

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/object/internal/schedule"
)

var typeNames = [Types]string{"IS", "IN", "NS", "NN", "O", "N"}

func hasData(t Type) bool { return t == IS || t == IN || t == O }

func isResponse(t Type) bool { return t >= O }

// Mode 0 conflicts with itself, and mode 1 with nothing.
var modes = schedule.Table{Conflicts: []schedule.Modes{1, 0}, Keyed: 3}

var first, second = ID{1, 1}, ID{2, 1}

// overtakes has the second message reach a member before the first, and reports
// whether it is released at once. Either way both must come out in the end.
func overtakes(t *testing.T, after Clock) bool {
	t.Helper()
	var h Holdback[ID]
	var released []ID
	drain := func() {
		for id, ok := h.Next(); ok; id, ok = h.Next() {
			released = append(released, id)
		}
	}
	h.Add(second, after, second)
	drain()
	h.Add(first, nil, first)
	drain()
	assert.ElementsMatch(t, []ID{first, second}, released)
	return released[0] == second
}

// twoOperations runs one operation that sends or receives the first message, and another that sends the second.
func twoOperations(m1, m2 Type, sends bool, mode schedule.Mode, key string, interleaved bool) Clock {
	h := NewHistory(modes)
	earlier := h.Begin(0, []string{"k"})
	if sends {
		earlier.Send(m1, first)
	} else {
		earlier.Receive(m1, first)
	}
	later := h.Begin(mode, []string{key})
	if h.End(0, []string{"k"}, earlier); !interleaved {
		later = h.Begin(mode, []string{key})
	}
	return later.Send(m2, second)
}

// eachCell checks a table. A pair is ordered if the paper's table or its text says so.
func eachCell(t *testing.T, printed string, text func(m1, m2 Type) bool, after func(m1, m2 Type) Clock) {
	t.Helper()
	rows := strings.Fields(printed)
	for m1 := range Type(Types) {
		for m2 := range Type(Types) {
			held := rows[m1][m2] != '-' || text(m1, m2)
			t.Run(fmt.Sprintf("%s then %s %s", typeNames[m1], typeNames[m2], map[bool]string{true: "is held", false: "overtakes"}[held]), func(t *testing.T) {
				assert.Equal(t, !held, overtakes(t, after(m1, m2)))
			})
		}
	}
}

func TestTable1(t *testing.T) {
	eachCell(t, "o-o-o- ------ o-o-o- ------ ----o- ------", func(m1, m2 Type) bool {
		if isResponse(m1) && isResponse(m2) {
			return hasData(m1) && hasData(m2)
		}
		return hasData(m1) || hasData(m2)
	}, func(m1, m2 Type) Clock { return twoOperations(m1, m2, true, 0, "k", false) })
}

func TestTable2(t *testing.T) {
	eachCell(t, "ooo-o^ oo--o^ o-o-^^ ----^^ oo--o- ------", func(m1, m2 Type) bool {
		return m1 != N && (hasData(m2) || isResponse(m2))
	}, func(m1, m2 Type) Clock {
		trace := NewHistory(modes).Begin(0, nil)
		trace.Receive(m1, first)
		return trace.Send(m2, second)
	})
}

func TestTable3(t *testing.T) {
	eachCell(t, "ooo-o- ------ o-o-o- ------ ------ ------", func(m1, m2 Type) bool {
		return m1 != N && hasData(m2)
	}, func(m1, m2 Type) Clock { return twoOperations(m1, m2, false, 0, "k", false) })
}

func TestCasesOutsideTheTables(t *testing.T) {
	for m1 := range Type(Types) {
		for m2 := range Type(Types) {
			trace := NewHistory(modes).Begin(0, nil)
			trace.Send(m1, first)
			assert.False(t, overtakes(t, trace.Send(m2, second)), "one operation's messages keep their order")
			for _, sends := range []bool{true, false} {
				assert.True(t, overtakes(t, twoOperations(m1, m2, sends, 1, "k", false)), "compatible operations")
				assert.True(t, overtakes(t, twoOperations(m1, m2, sends, 0, "other", false)), "other keys")
				assert.True(t, overtakes(t, twoOperations(m1, m2, sends, 0, "k", true)), "interleaved operations")
			}
		}
	}
}

func TestPrecedenceIsTransitiveAndWaitsForTheLog(t *testing.T) {
	var h Holdback[string]
	h.Add(ID{2, 1}, Clock{0, 1}, "second")
	h.Add(ID{1, 1}, Clock{7}, "first")
	h.Add(ID{1, 2}, nil, "unrelated")
	h.Add(ID{3, 1}, Clock{0, 2, 1}, "third")
	var released []string
	for _, order := range []uint64{6, 9} {
		h.Reach(order)
		for m, ok := h.Next(); ok; m, ok = h.Next() {
			released = append(released, m)
		}
		released = append(released, fmt.Sprint(h.Len(), " held"))
	}
	assert.Equal(t, []string{"unrelated", "3 held", "first", "second", "third", "0 held"}, released)
}
