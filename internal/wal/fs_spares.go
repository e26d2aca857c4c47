package wal

import (
	"fmt"
	"os"
	"sync"
	"time"
)

const (
	// ampleFiles stands for any higher limit, and for none.
	ampleFiles = 1 << 20
	// spareFiles is more than the three lanes of a log and its snapshot have open at once.
	spareFiles = 8
	// filePatience is how long an open waits once the spares are used up. To the group
	// that is a slow disk.
	filePatience = 10 * time.Second
	filePoll     = 5 * time.Millisecond
)

// BackupFiles is how many files one backup may hold open: an eighth of the process's.
func BackupFiles() int { return min(FileLimit()/8, backupFiles(holdAhead)) }

// spares are descriptors that a directory holds only to give them up. The program around
// a member may let its own connections take all the others, and a segment must still roll.
type spares struct {
	mu    sync.Mutex
	want  int
	files []*os.File
}

func (s *spares) keep(n int) {
	s.mu.Lock()
	s.want = n
	s.mu.Unlock()
	s.refill()
}

// refill is for right after a close, before anybody else takes what that has freed.
func (s *spares) refill() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.files) > s.want {
		s.drop()
	}
	for len(s.files) < s.want {
		f, err := os.Open(os.DevNull)
		if err != nil {
			return // the next close tries again
		}
		s.files = append(s.files, f)
	}
}

func (s *spares) drop() {
	last := len(s.files) - 1
	_ = s.files[last].Close() // it was never used
	s.files = s.files[:last]
}

// with runs something that opens one file, and makes room for it if need be.
func (s *spares) with(open func() error) error {
	err := open()
	for start := time.Now(); outOfFiles(err); {
		s.mu.Lock()
		had := len(s.files) != 0
		if had {
			s.drop()
		}
		s.mu.Unlock()
		switch {
		case had:
		case time.Since(start) > filePatience:
			return fmt.Errorf("%w: raise the limit of %d with 'ulimit -n' or LimitNOFILE=, or bound the program's connections", err, FileLimit())
		default:
			time.Sleep(filePoll)
		}
		err = open()
	}
	return err
}
