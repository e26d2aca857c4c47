package link

import (
	"bytes"
	"container/list"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// These bound the frames that are partly received. The oldest makes room. When a path
// has shrunk, whole windows of chunks come in parts, and under loss each is whole
// only after several tries. So all that were asked for must fit at once.
const (
	maxAssemblies    = 4 * wire.MaxSpan
	maxAssemblyBytes = 4 << 20
)

// The largest frame that is ever cut must fit the parts of the narrowest path.
const _ = uint(wire.MaxParts*(MinDatagram-headerSize-groupSize-tagSize-wire.PartHeader) - MaxDatagram - wire.PieceHeader - wire.CopyHeader)

// assemblies puts frames together. Its zero value is empty.
type assemblies struct {
	byName map[assemblyName]*assembly
	ages   list.List // of assemblyName, the oldest first
	bytes  int
}

type assemblyName struct {
	sum uint64
	of  int
}

type assembly struct {
	parts   [][]byte
	missing int
	age     *list.Element
}

// add keeps a part, and returns the frame if that completes it.
func (t *assemblies) add(part *wire.Part) []byte {
	name := assemblyName{part.Sum, part.Of}
	a := t.byName[name]
	if a == nil {
		if t.byName == nil {
			t.byName = map[assemblyName]*assembly{}
		}
		a = &assembly{make([][]byte, part.Of), part.Of, t.ages.PushBack(name)}
		t.byName[name] = a
	}
	if a.parts[part.Number] == nil {
		a.missing--
	}
	// The later stands, since the path may have changed and with it the cuts.
	t.bytes += len(part.Bytes) - len(a.parts[part.Number])
	a.parts[part.Number] = bytes.Clone(part.Bytes)
	if a.missing > 0 {
		for len(t.byName) > maxAssemblies || t.bytes > maxAssemblyBytes {
			oldest, _ := t.ages.Front().Value.(assemblyName)
			t.drop(oldest)
		}
		return nil
	}
	t.drop(name)
	if frame := slices.Concat(a.parts...); frameSum(frame) == part.Sum {
		return frame
	}
	return nil // its parts were cut for different sizes
}

func (t *assemblies) drop(name assemblyName) {
	a := t.byName[name]
	for _, part := range a.parts {
		t.bytes -= len(part)
	}
	t.ages.Remove(a.age)
	delete(t.byName, name)
}

func frameSum(frame []byte) uint64 {
	sum := sha256.Sum256(frame)
	return binary.BigEndian.Uint64(sum[:])
}
