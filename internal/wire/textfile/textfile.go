// Package textfile decodes the small files that people write and copy, however
// their editor or shell has saved them.
package textfile

import (
	"bytes"
	"encoding/binary"
	"strings"
	"unicode/utf16"
)

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Decode returns UTF-8 or UTF-16 text as UTF-8, with "\n" for every line end and
// no leading byte-order mark. Bytes that are neither are left for the caller to
// refuse.
func Decode(raw []byte) string {
	text := string(raw)
	if order := utf16Order(raw); order != nil {
		units := make([]uint16, len(raw)/2)
		for i := range units {
			units[i] = order.Uint16(raw[2*i:])
		}
		text = string(utf16.Decode(units))
	}
	return lineEnds.Replace(strings.TrimPrefix(text, "\ufeff"))
}

// utf16Order needs no byte-order mark: UTF-8 text has no zero bytes, and in
// UTF-16 they are mostly the high halves of ASCII characters.
func utf16Order(raw []byte) binary.ByteOrder {
	var zeros [2]int
	for i, b := range raw {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case len(raw)%2 != 0:
		return nil
	case bytes.HasPrefix(raw, []byte{0xff, 0xfe}):
		return binary.LittleEndian
	case bytes.HasPrefix(raw, []byte{0xfe, 0xff}), zeros[0] > zeros[1]:
		return binary.BigEndian
	case zeros[1] > 0:
		return binary.LittleEndian
	default:
		return nil
	}
}
