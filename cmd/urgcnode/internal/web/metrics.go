package web

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/urgc/urgc/tree"
	"github.com/urgc/urgc/uic"
)

const maxScrapes = 8

// scraper serves /metrics.
type scraper struct {
	member  *uic.Member
	site    *tree.Site
	backlog *backlog
	health  *health
	crowd   *crowd
	streams *streams
}

// handler serves the scraper's own metrics, those that others keep, and the process's.
func (sc *scraper) handler(kept ...prometheus.Collector) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(kept...)
	registry.MustRegister(prometheus.CollectorFunc(sc.collect), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes})
}

// collect reads the member's own counts at each scrape, which costs its hot path nothing.
func (sc *scraper) collect(out chan<- prometheus.Metric) {
	in, t := sc.member.Status(), sc.backlog.counts()
	status, c := sc.health.judge(in), &in.Counters
	site := treeOf(sc.site)
	status.addTree(site)
	emit := func(kind prometheus.ValueType, name, help string, labels prometheus.Labels, value float64) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("urgc_"+name, help, nil, labels), kind, value)
	}
	counter := func(name, help string, value uint64) {
		emit(prometheus.CounterValue, name+"_total", help, nil, float64(value))
	}
	gauge := func(name, help string, value float64) { emit(prometheus.GaugeValue, name, help, nil, value) }

	counter("delivered_messages", "Messages delivered.", t.messages)
	counter("delivered_bytes", "Bytes of payload delivered.", t.bytes)
	counter("views", "Changes of membership delivered.", t.views)
	counter("gaps", "Gaps in what this member delivered.", t.gaps)
	counter("decisions", "Decisions made as coordinator.", c.Decisions)
	counter("holds", "Holds sent as coordinator.", c.Holds)
	counter("nacks", "Complaints that this member sent about a late coordinator.", c.NACKs)
	counter("skips", "Coordinators' turns that a majority gave up.", c.Skips)
	counter("recoveries", "Times that this member asked for what it missed.", c.Recoveries)
	counter("repeated_datagrams", "Datagrams of payload sent again for others.", c.RepeatedDatagrams)
	counter("sent_datagrams", "Datagrams sent.", c.SentDatagrams)
	counter("send_errors", "Sends that the system refused.", c.SendErrors)
	for reason, n := range map[string]uint64{
		"malformed": c.Dropped.Malformed, "oversized": c.Dropped.Oversized, "other_version": c.Dropped.OtherVersion,
		"other_cluster": c.Dropped.OtherCluster, "other_group": c.Dropped.OtherGroup, "other_mode": c.Dropped.OtherMode,
		"damaged": c.Dropped.Damaged, "replayed": c.Dropped.Replayed,
	} {
		emit(prometheus.CounterValue, "dropped_datagrams_total", "Datagrams refused.", prometheus.Labels{"reason": reason}, float64(n))
	}

	gauge("healthy", "1 if the status says healthy.", bit(status.Health == Healthy))
	gauge("majority", "1 if this member is in a view and reaches a majority of it.", bit(in.Majority))
	gauge("order", "The order number of the latest event.", float64(in.Order))
	gauge("members", "Members in the view.", float64(len(in.Members)))
	gauge("missing_members", "Members that are expected, and not in the view.", float64(len(in.Missing)))
	gauge("absent_voters", "Those of them that keep their votes.", float64(len(in.AbsentVoters)))
	gauge("sessions", "Clients' sessions in the whole group.", float64(in.Sessions))
	gaugeBuiltins(gauge, &in)
	collectQueues(status.Queues, emit)
	collectTree(site, emit)
	gauge("history_bytes", "Bytes in the history.", float64(status.HistoryBytes))
	gauge("history_limit_bytes", "Bytes that the history can hold.", float64(status.HistoryLimit))
	gauge("datagram_bytes", "The largest datagram that this member sends to all.", float64(in.DatagramBytes))
	gauge("http_connections", "HTTP connections that are open.", float64(sc.crowd.listener.count()))
	gauge("http_connections_limit", "HTTP connections that the limit on open files leaves room for.", float64(sc.crowd.budget.connections()))
	gauge("http_streams", "Event streams that are open.", float64(sc.streams.open.Load()))
	if d := status.Disk; d != nil {
		gauge("disk_bytes", "Bytes in the data directory.", float64(d.Bytes))
		gauge("disk_oldest_order", "The order number at which the log on disk begins.", float64(d.Oldest))
		gauge("disk_incomplete", "1 while the member has yet to copy the log that others retain.", bit(in.Disk.Incomplete))
		gauge("disk_damaged", "1 while part of the log is damaged.", bit(in.Disk.Damaged))
		counter("disk_syncs", "Batches written and synced.", d.Syncs)
		emit(prometheus.CounterValue, "disk_sync_seconds_total", "Time spent writing and syncing batches, the one under way included.", nil, d.SyncSeconds)
	}
	for _, feature := range status.Features {
		emit(prometheus.GaugeValue, "feature_on", "1 for each feature that the group has switched on.", prometheus.Labels{"feature": feature}, 1)
	}
	for _, m := range status.Members {
		emit(prometheus.GaugeValue, "member_info", "1, with the release that a member has announced.", prometheus.Labels{"member": m.Name, "release": m.Release}, 1)
		for _, feature := range m.Features {
			emit(prometheus.GaugeValue, "member_feature", "1 for each feature that a member has.", prometheus.Labels{"member": m.Name, "feature": feature}, 1)
		}
		of := prometheus.Labels{"member": m.Name}
		emit(prometheus.GaugeValue, "member_lag_decisions", "Final decisions that a member has not reported as read.", of, float64(m.Lag))
		emit(prometheus.GaugeValue, "member_multicast", "1 if multicast reaches a member.", of, bit(m.Multicast))
		emit(prometheus.GaugeValue, "member_datagram_bytes", "The largest datagram that is sent to a member alone.", of, float64(m.Datagram))
		for _, state := range [...]State{StateOK, StateSilent, StateHolding, StateSkipped} {
			emit(prometheus.GaugeValue, "member_state", "1 for the state that a member is in.",
				prometheus.Labels{"member": m.Name, "state": string(state)}, bit(m.State == state))
		}
	}
}

func bit(on bool) float64 {
	if on {
		return 1
	}
	return 0
}
