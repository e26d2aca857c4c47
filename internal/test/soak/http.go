//go:build linux

package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"
)

const (
	// Each member serves HTTP on the loopback of its own namespace.
	httpAddress = "127.0.0.1:8080"
	// postWait is short, so that a post is often repeated while it is under way. It grows with each
	// round of the members, or a busy machine would never answer in time.
	postWait  = 500 * time.Millisecond
	httpPause = 100 * time.Millisecond
)

// startHTTP adds two programs that speak HTTP. The ledger holds the poster to the
// rules of a client, and the follower to those of a member.
func (w *world) startHTTP() {
	poster, follower := &process{id: fmt.Sprint("post.", w.started), host: members}, &process{id: fmt.Sprint("follow.", w.started)}
	ctx, cancel := context.WithCancel(w.ctx)
	followed := make(chan struct{})
	w.poster, w.follower, w.stopFollower = poster, follower, func() { cancel(); <-followed }
	w.workers.Go(func() { w.post(poster) })
	w.workers.Go(func() { defer close(followed); w.follow(ctx, follower) })
}

func isPoster(id string) bool { return strings.HasPrefix(id, "post.") }

// ask returns the body of a good answer, or nil.
func (w *world) ask(ctx context.Context, host int, method, path, body, header, value string) io.ReadCloser {
	return w.askAt(ctx, host, method, httpAddress+path, body, header, value)
}

func (w *world) askAt(ctx context.Context, host int, method, path, body, header, value string) io.ReadCloser {
	request, err := http.NewRequestWithContext(ctx, method, "http://"+path, strings.NewReader(body))
	if err != nil {
		w.fail(err)
		return nil
	}
	if header != "" {
		request.Header.Set(header, value)
	}
	transport := http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		err = w.lan.Hosts[host].Do(func() (err error) { conn, err = new(net.Dialer).DialContext(ctx, network, address); return err })
		return conn, err
	}}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return nil
	}
	switch response.StatusCode {
	case http.StatusOK:
		return response.Body
	case http.StatusConflict, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
	default:
		w.fail(fmt.Errorf("%s answered %s %s with %s", names[host], method, path, response.Status))
	}
	_ = response.Body.Close() // the status says it all
	return nil
}

// post sends each line with a key, to one member after another until it has an answer.
func (w *world) post(p *process) {
	defer p.exited.Store(true)
	var n lineNumber
	tries := 0
	for host, answered := 0, true; (!answered || !p.quiet.Load()) && w.sleep(httpPause) == nil; host = (host + 1) % members {
		if answered {
			n, answered, tries = lineNumber(p.written.Inc()), false, 0
		}
		tries++
		ctx, cancel := context.WithTimeout(w.ctx, postWait*time.Duration(1+tries/members))
		if body := w.ask(ctx, host, http.MethodPost, "/v1/messages?subject=/soak/post", line(p.id, n), "Idempotency-Key", fmt.Sprint(p.id, "-", n)); body != nil {
			eachLine(body, func(text []byte) { answered = true; w.ledger.printed(p, text) })
			_ = body.Close() // it has been read
		}
		cancel()
	}
}

// follow reads the order from one member until that fails, and resumes at the next.
func (w *world) follow(ctx context.Context, p *process) {
	for host := members - 1; w.sleep(httpPause) == nil && ctx.Err() == nil; host = (host + members - 1) % members {
		if body := w.ask(ctx, host, http.MethodGet, "/v1/events", "", "Last-Event-ID", fmt.Sprint(w.ledger.last(p))); body != nil {
			eachLine(body, func(text []byte) { w.ledger.printed(p, text) })
			_ = body.Close() // it has ended
		}
	}
}
