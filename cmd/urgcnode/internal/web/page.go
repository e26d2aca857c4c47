package web

import (
	"embed"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"github.com/urgc/urgc/uic"
)

//go:embed page
var pageFiles embed.FS

func asset(name, mediaType string) http.HandlerFunc {
	content, err := pageFiles.ReadFile("page/" + name)
	if err != nil {
		panic(err)
	}
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", mediaType+"; charset=utf-8")
		_, _ = w.Write(content) // it fails only if nobody is listening
	}
}

// pageData is for the page of the same release, and is no API.
type pageData struct {
	Status
	Delivered      uint64          `json:"delivered"`
	Confirmed      uint64          `json:"confirmed"`
	ConfirmSeconds float64         `json:"confirm_seconds"`
	Views          []recentView    `json:"views"`
	Messages       []recentMessage `json:"messages"`
}

type recentView struct {
	Order   uic.Order      `json:"order"`
	View    uic.ViewNumber `json:"view"`
	Members []string       `json:"members"`
	At      time.Time      `json:"at"`
}

type recentMessage struct {
	Order   uic.Order `json:"order"`
	Sender  string    `json:"sender"`
	Subject string    `json:"subject"`
	Bytes   int       `json:"bytes"`
}

// page serves what the status page shows.
type page struct {
	health  *health
	backlog *backlog
	confirm prometheus.Histogram
}

func (p *page) data(w http.ResponseWriter, _ *http.Request) {
	var confirm dto.Metric
	_ = p.confirm.Write(&confirm) // a histogram's never fails
	t := p.backlog.counts()
	data := pageData{
		Status: p.health.status(), Delivered: t.messages, Views: append([]recentView{}, t.recentViews...), Messages: []recentMessage{},
		Confirmed: confirm.GetHistogram().GetSampleCount(), ConfirmSeconds: confirm.GetHistogram().GetSampleSum(),
	}
	for i := range min(t.messages, maxRecent) {
		data.Messages = append(data.Messages, t.recent[(t.messages-1-i)%maxRecent])
	}
	answer(w, http.StatusOK, data)
}
