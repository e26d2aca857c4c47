package web

import (
	"context"
	"errors"
	"iter"
	"net/http"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"github.com/urgc/urgc/uic"
)

// A list of jobs stays well within what the operator's commands read.
const (
	maxJobsListed = 500
	maxJobStart   = 48
)

// Queue describes a work queue.
type Queue struct {
	Name         string  `json:"name"`
	Pattern      string  `json:"pattern"`
	Deal         string  `json:"deal"`
	Tries        int     `json:"tries"`
	RetrySeconds float64 `json:"retry_delay_seconds"`
	MaxJobs      int     `json:"max_jobs"`
	Workers      int     `json:"workers"`
	Depth        int     `json:"depth"` // the next three together
	Waiting      int     `json:"waiting"`
	InFlight     int     `json:"in_flight"`
	SetAside     int     `json:"set_aside"`
	Bytes        int     `json:"bytes"`
	Full         bool    `json:"full"`
	Acked        uint64  `json:"acked"`
	FailedTries  uint64  `json:"failed_tries"`
	Refused      uint64  `json:"refused"`
}

// Queues is the body of /v1/queues.
type Queues struct {
	Queues []Queue `json:"queues"`
}

// AsideJob is one that has had its last try.
type AsideJob struct {
	Order   uic.Order `json:"order"`
	Sender  string    `json:"sender"`
	Subject string    `json:"subject"`
	Tries   int       `json:"tries"`
	Cause   string    `json:"cause"`
	Bytes   int       `json:"bytes"`
	Start   string    `json:"start"` // of the data, for people
}

// AsideJobs is the body of /v1/queues/NAME/aside.
type AsideJobs struct {
	Jobs []AsideJob `json:"jobs"`
	More bool       `json:"more"`
}

// JobData is the body of /v1/queues/NAME/aside/ORDER.
type JobData struct {
	Order uic.Order `json:"order"`
	Data  []byte    `json:"data_base64"`
}

// JobCount says how many jobs were retried, dropped or deleted.
type JobCount struct {
	Queue string `json:"queue"`
	Jobs  int    `json:"jobs"`
}

// queueAPI serves /v1/queues.
type queueAPI struct {
	member  *uic.Member
	gate    *gate
	refuser *refuser
	bodies  *semaphore.Weighted
}

func (a *queueAPI) routes(rt *router) {
	rt.route(http.MethodGet, "/v1/queues", rt.guard.private(a.list))
	rt.route(http.MethodDelete, "/v1/queues/{name}", rt.operation(a.change(func(ctx context.Context, name string, _ uic.Order) (int, error) {
		return a.member.DeleteQueue(ctx, name)
	})))
	rt.route(http.MethodGet, "/v1/queues/{name}/aside", rt.guard.private(a.listAside))
	rt.route(http.MethodGet, "/v1/queues/{name}/aside/{order}", rt.operation(a.showAside))
	for _, one := range []string{"", "/{order}"} {
		rt.route(http.MethodPost, "/v1/queues/{name}/retry"+one, rt.operation(a.change(a.member.RetryJobs)))
		rt.route(http.MethodPost, "/v1/queues/{name}/drop"+one, rt.operation(a.change(a.member.DropJobs)))
	}
}

func queuesOf(in *uic.Status) []Queue {
	list := []Queue{}
	for _, q := range in.Queues {
		list = append(list, Queue{
			Name: q.Name, Pattern: q.Pattern, Deal: q.Deal.String(), Tries: q.Tries, RetrySeconds: q.RetryDelay.Seconds(), MaxJobs: q.MaxJobs,
			Workers: q.Workers, Depth: q.Waiting + q.InFlight + q.SetAside, Waiting: q.Waiting, InFlight: q.InFlight, SetAside: q.SetAside,
			Bytes: q.Bytes, Full: q.Full, Acked: q.Acked, FailedTries: q.FailedTries, Refused: q.Refused,
		})
	}
	return list
}

// fullQueues advises on those that refuse messages, or is empty.
func fullQueues(in *uic.Status) string {
	var names []string
	for _, q := range in.Queues {
		if q.Full {
			names = append(names, q.Name)
		}
	}
	if len(names) == 0 {
		return ""
	}
	return "messages that fit these work queues are refused, so start workers, drop jobs that are set aside, or delete them: " + strings.Join(names, ", ")
}

func (a *queueAPI) list(w http.ResponseWriter, _ *http.Request) {
	if a.gate.inView(w) {
		answer(w, http.StatusOK, Queues{queuesOf(new(a.member.Status()))})
	}
}

func (a *queueAPI) aside(w http.ResponseWriter, r *http.Request) (iter.Seq[uic.SetAsideJob], bool) {
	if !a.gate.inView(w) {
		return nil, false
	}
	jobs, err := a.member.SetAsideJobs(r.PathValue("name"))
	if err != nil {
		a.refuser.refuse(w, notFound, "%v", err)
	}
	return jobs, err == nil
}

func (a *queueAPI) listAside(w http.ResponseWriter, r *http.Request) {
	jobs, ok := a.aside(w, r)
	if !ok {
		return
	}
	list := AsideJobs{Jobs: []AsideJob{}}
	for j := range jobs {
		if list.More = len(list.Jobs) == maxJobsListed; list.More {
			break
		}
		list.Jobs = append(list.Jobs, AsideJob{j.Order, j.Sender, j.Subject, j.Tries, j.Cause, len(j.Data), string(j.Data[:min(len(j.Data), maxJobStart)])})
	}
	answer(w, http.StatusOK, list)
}

// jobOrder reads the order number in the path, which is zero if there is none. A query is
// refused, since one that was meant to name a job would stand for all of them.
func (a *queueAPI) jobOrder(w http.ResponseWriter, r *http.Request) (uic.Order, bool) {
	text := r.PathValue("order")
	order, err := strconv.ParseUint(text, 10, 64)
	if r.URL.RawQuery != "" || text != "" && (err != nil || order == 0) {
		a.refuser.refuse(w, badRequest, "end the path with a job's order number, or with none for all, and give no parameter")
		return 0, false
	}
	return uic.Order(order), true
}

func (a *queueAPI) refuseJob(w http.ResponseWriter, order uic.Order) {
	a.refuser.refuse(w, notFound, "the queue has not set aside a job with the order number %d", order)
}

func (a *queueAPI) showAside(w http.ResponseWriter, r *http.Request) {
	order, ok := a.jobOrder(w, r)
	if !ok {
		return
	}
	jobs, ok := a.aside(w, r)
	if !ok {
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), groupWait)
	defer cancel()
	if a.bodies.Acquire(ctx, uic.MaxMessage) != nil {
		a.refuser.refuse(w, unavailable, "too many large messages are under way: try again")
		return
	}
	defer a.bodies.Release(uic.MaxMessage)
	for j := range jobs {
		if j.Order == order {
			answer(w, http.StatusOK, JobData{order, j.Data})
			return
		}
	}
	a.refuseJob(w, order)
}

func (a *queueAPI) change(do func(context.Context, string, uic.Order) (int, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		order, ok := a.jobOrder(w, r)
		if !ok {
			return
		}
		a.gate.ask(w, r, func(string) error { return nil }, func(ctx context.Context, name string) error {
			switch count, err := do(ctx, name, order); {
			case errors.Is(err, uic.ErrNoQueue):
				a.refuser.refuse(w, notFound, "%v", err)
			case err != nil:
				return err
			case count == 0 && order != 0:
				a.refuseJob(w, order)
			default:
				answer(w, http.StatusOK, JobCount{name, count})
			}
			return nil
		})
	}
}

func collectQueues(queues []Queue, emit func(kind prometheus.ValueType, name, help string, labels prometheus.Labels, value float64)) {
	emit(prometheus.GaugeValue, "queues", "Work queues in the whole group.", nil, float64(len(queues)))
	for _, q := range queues {
		of := prometheus.Labels{"queue": q.Name}
		emit(prometheus.GaugeValue, "queue_depth", "Jobs that a queue holds.", of, float64(q.Depth))
		for state, n := range map[string]int{"waiting": q.Waiting, "in_flight": q.InFlight, "set_aside": q.SetAside} {
			emit(prometheus.GaugeValue, "queue_jobs", "The same, by state.", prometheus.Labels{"queue": q.Name, "state": state}, float64(n))
		}
		emit(prometheus.GaugeValue, "queue_bytes", "What a queue's jobs count for against its bound.", of, float64(q.Bytes))
		emit(prometheus.GaugeValue, "queue_workers", "A queue's workers.", of, float64(q.Workers))
		emit(prometheus.GaugeValue, "queue_full", "1 while a queue refuses messages.", of, bit(q.Full))
		emit(prometheus.CounterValue, "queue_acked_total", "Jobs that were acknowledged.", of, float64(q.Acked))
		emit(prometheus.CounterValue, "queue_failed_tries_total", "Tries that failed, took too long or lost their worker.", of, float64(q.FailedTries))
		emit(prometheus.CounterValue, "queue_refused_total", "Messages that a full queue refused.", of, float64(q.Refused))
	}
}
