package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/urgc/urgc/cmd/urgcnode/internal/web"
)

// maxAnswer is many times the status of the largest group.
const maxAnswer = 1 << 20

// asker calls a member that runs with --http, for the operator's commands.
type asker struct {
	httpFlags
	timeout duration
	limit   int64 // on an answer, if not maxAnswer
}

func (h *asker) register(f *pflag.FlagSet, timeout time.Duration) {
	f.SortFlags, h.timeout = false, duration(timeout)
	f.StringVar(&h.addr, "http", "", "the member's --http `HOST:PORT`, or its URL")
	f.StringVar(&h.tokenFile, "http-token-file", "", "`FILE` with the member's token")
	f.StringVar(&h.certFile, "http-cert-file", "", "use HTTPS, and trust only the certificates in this PEM `FILE`: the member's or its issuer's")
	f.Var(&h.timeout, "timeout", "how long to wait for the answer; 0 is for ever")
}

// url also takes the address that the member listens at, so that one setting serves
// every command. The path is escaped already.
func (h *asker) url(path string) (string, error) {
	text := h.addr
	if host, port, err := net.SplitHostPort(text); err == nil && !strings.Contains(text, "://") {
		if host == "" || net.ParseIP(host).IsUnspecified() {
			host = "localhost"
		}
		text = h.scheme() + "://" + net.JoinHostPort(host, port)
	}
	u, err := url.Parse(text)
	if err != nil || u.Host == "" || u.Scheme != "https" && u.Scheme != h.scheme() {
		return "", usagef("give the address of a member that runs with --http, as in --http 127.0.0.1:8080 or --http https://host-a:8443")
	}
	path, query, _ := strings.Cut(path, "?")
	u = u.JoinPath(path)
	u.RawQuery = cmp.Or(query, u.RawQuery)
	return u.String(), nil
}

// prepare returns a request, and a client for it that has no timeout.
func (h *asker) prepare(ctx context.Context, method, path string) (*http.Request, *http.Client, error) {
	target, err := h.url(path)
	if err != nil {
		return nil, nil, err
	}
	token, err := h.token()
	if err != nil {
		return nil, nil, err
	}
	trust := &tls.Config{MinVersion: tls.VersionTLS12}
	if h.certFile != "" {
		pem, err := readText(h.certFile)
		if err != nil {
			return nil, nil, usagef("--http-cert-file: %w", err)
		}
		if trust.RootCAs = x509.NewCertPool(); !trust.RootCAs.AppendCertsFromPEM(pem) {
			return nil, nil, usagef("--http-cert-file %q has no certificate: give one in PEM", h.certFile)
		}
	}
	request, err := http.NewRequestWithContext(ctx, method, target, nil)
	if err != nil {
		return nil, nil, usageError{err}
	}
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	// The token goes to the address that was given: through no proxy, and after no redirect.
	return request, &http.Client{
		Transport:     &http.Transport{TLSClientConfig: trust, DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}, nil
}

// ask returns the member's answer, decoded and as it came, if it passes fits.
func ask[Answer any](ctx context.Context, h *asker, method, path string, fits func(*Answer) bool) (answer Answer, body []byte, err error) {
	request, client, err := h.prepare(ctx, method, path)
	if err != nil {
		return answer, nil, err
	}
	client.Timeout = time.Duration(h.timeout)
	response, err := client.Do(request)
	if err == nil {
		defer response.Body.Close()
		body, err = io.ReadAll(io.LimitReader(response.Body, cmp.Or(h.limit, maxAnswer)))
	}
	ok := err == nil && json.Unmarshal(body, &answer) == nil && fits(&answer)
	return answer, body, explainAnswer(response, body, err, ok)
}

// show gets a path, and prints the answer as a table or as it came.
func show[Answer any](cmd *cobra.Command, h *asker, path string, asJSON bool, fits func(*Answer) bool, table func(*Answer) []byte) error {
	answer, body, err := ask(cmd.Context(), h, http.MethodGet, path, fits)
	if err != nil {
		return err
	}
	if !asJSON {
		body = table(&answer)
	}
	return writeOutput(cmd, body)
}

// remove deletes the member or the site with a name, at a path.
func (h *asker) remove(cmd *cobra.Command, path, name string) error {
	if _, _, err := ask(cmd.Context(), h, http.MethodDelete, path, func(r *web.Removed) bool { return r.Name == name }); err != nil {
		return err
	}
	return writeOutput(cmd, fmt.Appendln(nil, "removed", name))
}

// pathStep escapes a name, and its dots too, which could otherwise lead up the path.
func pathStep(name string) string { return strings.ReplaceAll(url.PathEscape(name), ".", "%2E") }

// explainAnswer says what is wrong with the outcome of a request, if anything is.
func explainAnswer(response *http.Response, body []byte, err error, fits bool) error {
	var failure web.Failure
	switch {
	case errors.As(err, new(*tls.CertificateVerificationError)):
		err = fmt.Errorf("%w; use a host name that is in the certificate, and give it or its issuer as --http-cert-file", err)
	case err != nil:
		err = fmt.Errorf("the member does not answer: %w; check that it runs with this --http, or ask another", err)
	case response.StatusCode == http.StatusUnauthorized:
		err = usagef("the member wants its token: give the same --http-token-file as it has")
	case json.Unmarshal(body, &failure) == nil && strings.HasPrefix(failure.Detail, web.UnknownPath):
		err = errors.New("that member does not know this command: upgrade it, or ask another")
	case failure.Detail != "" && response.StatusCode == http.StatusGatewayTimeout:
		err = fmt.Errorf("it may yet take effect: %s", printable(failure.Detail))
	case failure.Detail != "":
		err = fmt.Errorf("the member refused: %s", printable(failure.Detail))
	case !fits:
		err = fmt.Errorf("the answer (HTTP %d) is not a member's status or reply: check the port, and whether it serves HTTPS", response.StatusCode)
	}
	return err
}

func writeOutput(cmd *cobra.Command, text []byte) error {
	if _, err := cmd.OutOrStdout().Write(text); err != nil {
		return fmt.Errorf("cannot write to standard output: %w", err)
	}
	return nil
}

// cell makes one cell of a table from what a member has said.
func cell(words ...string) string { return cmp.Or(printable(strings.Join(words, ",")), "-") }

// printable keeps whatever answers at the address from steering the terminal.
func printable[Text ~string](text Text) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return unicode.ReplacementChar
		}
		return r
	}, string(text))
}
