package clag

import "github.com/urgc/urgc/internal/wal"

// Backup describes the saved log, which holds every event that has been delivered.
func (e *Entity) Backup() (*wal.Backup, error) {
	disk, durable := e.storage.(*diskStorage)
	if !durable || e.standing.gc == nil {
		return nil, wal.ErrNoLog
	}
	return disk.log.Archive.Backup(disk.released.final, e.delivery.order)
}
