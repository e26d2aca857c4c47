package web

import "github.com/urgc/urgc/uic"

// Health sums a Status up.
type Health string

const (
	Healthy  Health = "healthy"
	Degraded Health = "degraded" // messages are ordered, but something needs attention
	Down     Health = "down"     // none can be ordered through this member
)

// State is the worst that is known of one member.
type State string

const (
	StateOK      State = "ok"
	StateSilent  State = "silent"
	StateHolding State = "not_reading"
	StateSkipped State = "skipped"
	StateAbsent  State = "absent" // it is expected, and not in the view
)

// Status is the body of /v1/status.
type Status struct {
	Name         string         `json:"name"`
	Health       Health         `json:"health"`
	Problems     []Problem      `json:"problems"`
	Order        uic.Order      `json:"order"`
	View         uic.ViewNumber `json:"view"`
	Coordinator  string         `json:"coordinator"`
	Members      []Member       `json:"members"`
	Features     []string       `json:"features"`
	Sessions     int            `json:"sessions"`
	HistoryBytes int            `json:"history_bytes"`
	HistoryLimit int            `json:"history_limit_bytes"`
	Datagram     int            `json:"datagram_bytes"`
	Disk         *Disk          `json:"disk,omitempty"`
	Listening    string         `json:"listening,omitempty"`
	Queues       []Queue        `json:"queues"`
	Tree         *Tree          `json:"tree,omitempty"`
	Builtins
}

// Disk describes the data directory of a durable member.
type Disk struct {
	Bytes       int64     `json:"bytes"`
	Oldest      uic.Order `json:"oldest_order"`
	Syncs       uint64    `json:"syncs"`
	SyncSeconds float64   `json:"sync_seconds"`
}

// Problem is something wrong, with the members to look at.
type Problem struct {
	Kind    string   `json:"kind"`
	Members []string `json:"members"`
	Detail  string   `json:"detail"`
}

// Member is what the answering member knows of one in its view.
type Member struct {
	Name      string      `json:"name"`
	State     State       `json:"state"`
	Lag       uint64      `json:"lag"`
	Multicast bool        `json:"multicast"`
	Address   string      `json:"address"`
	Datagram  int         `json:"datagram_bytes"`
	Release   string      `json:"release"`
	Features  []string    `json:"features"`
	Voter     bool        `json:"voter"`
	Disk      *MemberDisk `json:"disk,omitempty"`
}

// MemberDisk is what a durable member has announced of its data directory.
type MemberDisk struct {
	Bytes      int64     `json:"bytes"`
	Oldest     uic.Order `json:"oldest_order"`
	Incomplete bool      `json:"incomplete"`
	Damaged    bool      `json:"damaged"`
}
