package wire

import "encoding/binary"

// A source's stream is a run of records, cut into chunks wherever a datagram is
// full. That one rule both packs small messages and fragments large ones.

// RecordKind says what a record's body is. There is room for sixteen.
type RecordKind uint8

// RecordMessage is a member's message: the body is the payload.
const RecordMessage RecordKind = 0

// RecordOptional is kept for what a member may skip. Every other kind must be understood.
const RecordOptional RecordKind = 15

const (
	recordKindBits = 4
	// MaxRecordHeader bounds the header of a record.
	MaxRecordHeader = 5
	// MaxRecord bounds a record: a payload, and room for what is said about it.
	MaxRecord = MaxMessage + 4096
)

// AppendRecordHeader starts a record whose body has size bytes.
func AppendRecordHeader(b []byte, kind RecordKind, size int) []byte {
	return binary.AppendUvarint(b, uint64(size)<<recordKindBits|uint64(kind))
}

// AppendMessage adds a whole message record to a stream.
func AppendMessage(b, payload []byte) []byte {
	return append(AppendRecordHeader(b, RecordMessage, len(payload)), payload...)
}

// RecordHeader reads the start of a record, whose body is stream[head:end].
// The stream may stop short of end. If it stops inside the header, head is zero.
func RecordHeader(stream []byte) (kind RecordKind, head, end int, err error) {
	v, head := binary.Uvarint(stream[:min(len(stream), MaxRecordHeader)])
	if head == 0 && len(stream) < MaxRecordHeader {
		return 0, 0, 0, nil
	}
	size := v >> recordKindBits
	if head <= 0 || size > MaxRecord-MaxRecordHeader {
		return 0, 0, 0, ErrMalformed
	}
	return RecordKind(v & (1<<recordKindBits - 1)), head, head + int(size), nil
}

// CountMessages measures the whole message records that begin a stream. It stops
// once they take limit bytes.
func CountMessages(stream []byte, limit int) (count, size int) {
	for size < limit {
		kind, head, end, _ := RecordHeader(stream[size:])
		if head == 0 || kind != RecordMessage || end > len(stream)-size {
			break
		}
		// Messages of one size often come together. To guess so lets the processor
		// fetch their headers at once, where each would wait for the one before.
		for header := stream[size : size+head]; size < limit && end <= len(stream)-size && begins(stream[size:], header); {
			count, size = count+1, size+end
		}
	}
	return count, size
}

// begins is bytes.HasPrefix, for a prefix so short that a call would cost more.
func begins(b, prefix []byte) bool {
	for i, c := range prefix {
		if b[i] != c {
			return false
		}
	}
	return true
}

// NextMessage takes the first of the records that CountMessages has measured.
func NextMessage(records []byte) (payload, rest []byte) {
	v, head := binary.Uvarint(records)
	end := head + int(v>>recordKindBits)
	return records[head:end:end], records[end:]
}
