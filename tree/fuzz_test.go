package tree

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"net"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"
)

func FuzzFrames(f *testing.F) {
	raw, other := net.Pipe()
	defer other.Close()
	f.Add([]byte("\x00\x00\x00\x02ab\x00\x00\x00\x00\x00\x00\x00\x01c"))
	f.Fuzz(func(t *testing.T, stream []byte) {
		c := &connection{raw: raw, reader: bufio.NewReader(iotest.OneByteReader(bytes.NewReader(stream)))}
		var again []byte
		for {
			frame, err := c.read(nil, maxOpening, func() error { return nil })
			if err != nil {
				break
			}
			again = append(binary.BigEndian.AppendUint32(again, uint32(len(frame))), frame...)
		}
		require.True(t, bytes.HasPrefix(stream, again))
	})
}
