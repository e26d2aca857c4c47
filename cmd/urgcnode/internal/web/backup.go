package web

import (
	"errors"
	"log/slog"
	"net/http"
	"time"

	"github.com/urgc/urgc/uic"
)

// BackupType is the content type of a backup.
const BackupType = "application/vnd.urgc.backup"

// backupWait is how long a reader may take over each 256 KiB of a backup. It may be
// syncing a disk.
const backupWait = time.Minute

var errHeadOnly = errors.New("only the head was asked for")

// backupAPI serves /v1/backup.
type backupAPI struct {
	member  *uic.Member
	refuser *refuser
	logger  *slog.Logger
}

func (a *backupAPI) get(w http.ResponseWriter, r *http.Request) {
	if r.URL.RawQuery != "" {
		a.refuser.refuse(w, badRequest, "this path takes no parameters")
		return
	}
	body := &backupBody{w: w, control: http.NewResponseController(w), headOnly: r.Method == http.MethodHead}
	err := a.member.Backup(r.Context(), body)
	switch {
	case err == nil, errors.Is(err, errHeadOnly):
	case body.begun:
		a.logger.Warn("a backup failed", "cause", err)
		_ = body.control.Flush()    // its last frame may say why
		panic(http.ErrAbortHandler) // half a backup must not pass for a whole answer
	case errors.Is(err, uic.ErrConfig):
		a.refuser.refuse(w, notFound, "%v", err)
	default:
		a.refuser.refuse(w, unavailable, "%v", err)
	}
}

// backupBody moves the deadline with each write, since a large backup outlasts answerWait.
type backupBody struct {
	w        http.ResponseWriter
	control  *http.ResponseController
	headOnly bool
	begun    bool
}

func (b *backupBody) Write(p []byte) (int, error) {
	if !b.begun {
		b.begun = true
		b.w.Header().Set("Content-Type", BackupType)
		b.w.Header().Set("X-Accel-Buffering", "no")
	}
	if b.headOnly {
		return 0, errHeadOnly
	}
	if err := b.control.SetWriteDeadline(time.Now().Add(backupWait)); err != nil {
		return 0, err
	}
	return b.w.Write(p)
}
