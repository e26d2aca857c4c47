package wire

import "io"

// Parts is a blob whose pieces lie apart in memory, and never change.
type Parts [][]byte

// Size is that of the whole.
func (p Parts) Size() (size int64) {
	for _, part := range p {
		size += int64(len(part))
	}
	return size
}

// ReadAt is that of io.ReaderAt.
func (p Parts) ReadAt(b []byte, offset int64) (n int, err error) {
	for _, part := range p {
		skip := min(offset, int64(len(part)))
		if n, offset = n+copy(b[n:], part[skip:]), offset-skip; n == len(b) {
			return n, nil
		}
	}
	return n, io.EOF
}
