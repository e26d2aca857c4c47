//go:build linux

package emulator

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"syscall"

	"golang.org/x/sys/unix"
)

// DirVariable names the environment variable that moves the control files.
const DirVariable = "MESHEMU_DIR"

// maxSocketPath is the room in a sockaddr_un.
const maxSocketPath = 107

var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,31}$`)

// Handle names a mesh, which need not be running. A running mesh has a control
// socket and a lock file, and these are all that it adds to the machine.
type Handle struct {
	name, dir string
}

// Named returns the handle of the mesh with this name.
func Named(name string) (Handle, error) {
	if !validName.MatchString(name) {
		return Handle{}, fmt.Errorf("%q is not a mesh name: use 1 to 32 letters, digits, - and _", name)
	}
	base := os.Getenv(DirVariable)
	if base == "" {
		base = "/run"
		if own := os.Getenv("XDG_RUNTIME_DIR"); own != "" && unix.Access(base, unix.W_OK) != nil {
			base = own
		}
	}
	h := Handle{name, filepath.Join(base, "meshemu")}
	if len(h.socket()) > maxSocketPath {
		return Handle{}, fmt.Errorf("%s is too long for a socket: set %s to a shorter path", h.socket(), DirVariable)
	}
	return h, nil
}

func (h Handle) socket() string { return filepath.Join(h.dir, h.name+".sock") }

func (h Handle) lockFile() string { return filepath.Join(h.dir, h.name+".lock") }

// checkDir refuses a folder in which somebody else could plant a socket.
func (h Handle) checkDir() error {
	info, err := os.Lstat(h.dir)
	if err != nil {
		return err
	}
	if stat, ok := info.Sys().(*syscall.Stat_t); !ok || !info.IsDir() || int(stat.Uid) != os.Geteuid() || info.Mode().Perm()&0o022 != 0 {
		return fmt.Errorf("%s is not a private folder of this user: use sudo if root started the mesh, or set %s", h.dir, DirVariable)
	}
	return nil
}

// record is the content of the lock file: how to know the mesh's namespaces once
// its process is gone.
type record struct {
	Mark       string   `json:"mark"`
	Namespaces []uint64 `json:"namespaces"` // inode numbers
}

// claim is the sole right to a name. The kernel ends it with the process.
type claim struct {
	Handle
	file *os.File
}

// tryClaim returns nil if another process has the name.
func (h Handle) tryClaim() (*claim, error) {
	err := os.Mkdir(h.dir, 0o700)
	if err != nil && !errors.Is(err, os.ErrExist) {
		return nil, fmt.Errorf("%w: %w; use sudo, or work in a shell from `unshare -Urn` with %s set to a folder of yours", ErrUnavailable, err, DirVariable)
	}
	var file *os.File
	if err = h.checkDir(); err == nil {
		file, err = os.OpenFile(h.lockFile(), os.O_RDWR|os.O_CREATE, 0o600)
	}
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil // the last mesh has just taken the folder away
	} else if err != nil {
		return nil, err
	}
	if err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
		// The holder before us may have removed the file that we opened.
		opened, _ := file.Stat()
		if named, _ := os.Stat(h.lockFile()); os.SameFile(opened, named) {
			return &claim{h, file}, nil
		}
	} else if errors.Is(err, unix.EWOULDBLOCK) {
		err = nil
	}
	return nil, errors.Join(err, file.Close())
}

// sweep removes what an earlier holder left, and reports whether there was one.
func (c *claim) sweep() (bool, error) {
	var r record
	// A holder that died before it wrote its record had let nobody in.
	found := json.NewDecoder(io.NewSectionReader(c.file, 0, maxMessage)).Decode(&r) == nil
	if err := r.evict(); err != nil {
		return found, err
	}
	if err := os.Remove(c.socket()); err != nil && !errors.Is(err, os.ErrNotExist) {
		return found, err
	}
	return found, c.file.Truncate(0)
}

func (c *claim) write(r record) error { return json.NewEncoder(c.file).Encode(r) }

// release keeps the record if the sweep fails, so that it can be tried again.
func (c *claim) release() (bool, error) {
	found, err := c.sweep()
	if err == nil {
		err = os.Remove(c.lockFile())
		_ = os.Remove(c.dir) // It stays while other meshes use it.
	}
	return found, errors.Join(err, c.file.Close())
}
