package uic

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"unicode"

	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire/textfile"
)

// Key is the secret that all members of a group share. It encrypts and
// authenticates every datagram. The zero Key means "no key".
//
// A Key shows as a placeholder in fmt, log/slog and encoding/json, so that a
// Config can be logged. (fmt cannot honour that for an unexported field.) Use
// [WriteKeyFile] to store one.
type Key [32]byte

const (
	keyPlaceholder = "[secret key]"
	keyDigits      = 2 * len(Key{})
	keyCure        = "copy the group's key file again, or make a new key with 'urgcnode keygen'"

	// maxKeyFile leaves room for any encoding and spacing of the digits, and
	// keeps a wrong path, such as a device's, from being read without end.
	maxKeyFile = 4096
)

var errZeroKey = errors.New("the key is all zeros, which is no secret")

// NewKey returns a random key.
func NewKey() Key {
	var k Key
	_, _ = rand.Read(k[:]) // Documented never to fail.
	return k
}

// Format prints a placeholder, whatever the verb.
func (Key) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, keyPlaceholder) }

// MarshalText returns a placeholder, which keeps the key out of structured logs.
func (Key) MarshalText() ([]byte, error) { return []byte(keyPlaceholder), nil }

// ReadKeyFile reads a key of 64 hexadecimal digits. White space and a
// byte-order mark are ignored, and the file may be UTF-8 or UTF-16. An error
// never quotes the file's content.
func ReadKeyFile(path string) (Key, error) {
	keys, err := ReadKeysFile(path)
	if err != nil {
		return Key{}, err
	}
	if len(keys) > 1 {
		return Key{}, fmt.Errorf("key file %q: it has %d keys, as while a key is being replaced; read it with ReadKeysFile, or give a file with just one", path, len(keys))
	}
	return keys[0], nil
}

// ReadKeysFile is ReadKeyFile for a file of one to four keys, as when key files
// are joined end to end. By convention the first encrypts: see [Member.SetKeys].
func ReadKeysFile(path string) ([]Key, error) {
	f, err := os.Open(path) //nolint:gosec // The caller chooses the file.
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("read key file: %w; let this user read it, as by giving it one of the user's groups and mode 640", err)
	} else if err != nil {
		return nil, fmt.Errorf("read key file: %w", err)
	}
	defer func() { _ = f.Close() }()
	raw, err := io.ReadAll(io.LimitReader(f, maxKeyFile+1))
	if err != nil {
		return nil, fmt.Errorf("read key file: %w", err)
	}
	keys, err := parseKeys(raw)
	if err != nil {
		return nil, fmt.Errorf("key file %q: %w; %s", path, err, keyCure)
	}
	return keys, nil
}

// WriteKeyFile stores k in a new file that only its owner can read. If the
// path exists it is left alone, and the error matches [io/fs.ErrExist].
func WriteKeyFile(path string, k Key) error {
	if k == (Key{}) {
		return fmt.Errorf("write key file: %w; use NewKey", errZeroKey)
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600) //nolint:gosec // The caller chooses the file.
	if err != nil {
		return fmt.Errorf("write key file: %w", err)
	}
	_, err = f.WriteString(hex.EncodeToString(k[:]) + "\n")
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		// Half a key would be in the way of the next attempt.
		return fmt.Errorf("write key file: %w", errors.Join(err, os.Remove(path)))
	}
	_ = wal.SyncDir(filepath.Dir(path)) // A directory that may be written but not read has its key all the same.
	return nil
}

func parseKeys(raw []byte) ([]Key, error) {
	if len(raw) > maxKeyFile {
		return nil, fmt.Errorf("it is over %d bytes long, but a key is %d hexadecimal digits", maxKeyFile, keyDigits)
	}
	var digits []byte
	for n, line := range strings.Split(textfile.Decode(raw), "\n") {
		for column, r := range []rune(line) {
			switch {
			case unicode.Is(unicode.ASCII_Hex_Digit, r):
				digits = append(digits, string(r)...)
			case unicode.IsSpace(r), unicode.Is(unicode.Cf, r): // Cf: the byte-order mark, zero-width spaces.
			default:
				return nil, fmt.Errorf("line %d, column %d is not a hexadecimal digit", n+1, column+1)
			}
		}
	}
	if len(digits) == 0 || len(digits)%keyDigits != 0 {
		return nil, fmt.Errorf("it has %d hexadecimal digits, but a key has %d", len(digits), keyDigits)
	}
	keys := make([]Key, len(digits)/keyDigits)
	if len(keys) > link.MaxKeys {
		return nil, fmt.Errorf("it has %d keys, but the most is %d", len(keys), link.MaxKeys)
	}
	for i := range keys {
		if _, err := hex.Decode(keys[i][:], digits[i*keyDigits:][:keyDigits]); err != nil {
			return nil, err
		}
		if keys[i] == (Key{}) {
			return nil, errZeroKey
		}
	}
	return keys, nil
}
