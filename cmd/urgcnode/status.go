package main

import (
	"bytes"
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
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/cmd/urgcnode/internal/web"
)

// maxStatus is many times the status of the largest group.
const maxStatus = 1 << 20

func statusCommand() *cobra.Command {
	var (
		h       httpFlags
		asJSON  bool
		timeout = duration(5 * time.Second)
	)
	cmd := &cobra.Command{
		Use:   "status --http HOST:PORT",
		Short: "Say whether the group is healthy, and who is to blame if not",
		Long: `Ask a member that runs with --http how the group looks from there.

Exit status: 0 healthy, 1 degraded, down or not answering, 2 bad usage or settings.`,
		Example: `  urgcnode status --http 127.0.0.1:8080
  urgcnode status --http https://host-a:8443 --http-token-file http.token --json`,
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, body, err := h.askStatus(cmd.Context(), time.Duration(timeout))
			if err != nil {
				return err
			}
			if !asJSON {
				body = statusTable(&status)
			}
			if _, err := cmd.OutOrStdout().Write(body); err != nil {
				return fmt.Errorf("cannot write to standard output: %w", err)
			}
			if status.Health != web.Healthy {
				return errors.New("not healthy")
			}
			return nil
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&h.addr, "http", "", "the member's --http `HOST:PORT`, or its URL")
	f.StringVar(&h.tokenFile, "http-token-file", "", "`FILE` with the member's token")
	f.StringVar(&h.certFile, "http-cert-file", "", "use HTTPS, and trust only the certificates in this PEM `FILE`: the member's or its issuer's")
	f.BoolVar(&asJSON, "json", false, "print JSON")
	f.Var(&timeout, "timeout", "how long to wait for the answer; 0 is for ever")
	return cmd
}

// statusURL also takes the address that the member listens at, so that one setting
// serves both commands.
func (h *httpFlags) statusURL() (string, error) {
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
	return u.JoinPath("v1/status").String(), nil
}

func (h *httpFlags) askStatus(ctx context.Context, timeout time.Duration) (status web.Status, body []byte, err error) {
	target, err := h.statusURL()
	if err != nil {
		return status, nil, err
	}
	token, err := h.token()
	if err != nil {
		return status, nil, err
	}
	trust := &tls.Config{MinVersion: tls.VersionTLS12}
	if h.certFile != "" {
		pem, err := readText(h.certFile)
		if err != nil {
			return status, nil, usagef("--http-cert-file: %w", err)
		}
		if trust.RootCAs = x509.NewCertPool(); !trust.RootCAs.AppendCertsFromPEM(pem) {
			return status, nil, usagef("--http-cert-file %q has no certificate: give one in PEM", h.certFile)
		}
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target, nil)
	if err != nil {
		return status, nil, usageError{err}
	}
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	// The token goes to the address that was given: through no proxy, and after no redirect.
	client := http.Client{
		Timeout: timeout, Transport: &http.Transport{TLSClientConfig: trust, DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(request)
	if err == nil {
		defer response.Body.Close()
		body, err = io.ReadAll(io.LimitReader(response.Body, maxStatus))
	}
	var failure web.Failure
	switch {
	case errors.As(err, new(*tls.CertificateVerificationError)):
		err = fmt.Errorf("%w; use a host name that is in the certificate, and give it or its issuer as --http-cert-file", err)
	case err != nil:
		err = fmt.Errorf("the member does not answer: %w; check that it runs with this --http, or ask another", err)
	case response.StatusCode == http.StatusUnauthorized:
		err = usagef("the member wants its token: give the same --http-token-file as it has")
	case json.Unmarshal(body, &failure) == nil && failure.Detail != "":
		err = fmt.Errorf("the member refused: %s", printable(failure.Detail))
	case json.Unmarshal(body, &status) != nil || status.Health == "":
		err = fmt.Errorf("the answer (HTTP %d) is not a member's status: check the port, and whether it serves HTTPS", response.StatusCode)
	}
	return status, body, err
}

func statusTable(s *web.Status) []byte {
	var out bytes.Buffer
	fmt.Fprintf(&out, "%s, as %s sees it: view %d, order %d\n", printable(s.Health), printable(s.Name), s.View, s.Order)
	for _, p := range s.Problems {
		who := ""
		if len(p.Members) != 0 {
			who = " (" + strings.Join(p.Members, ", ") + ")"
		}
		fmt.Fprintf(&out, "  %s\n", printable(p.Kind+who+": "+p.Detail))
	}
	if d := s.Disk; d != nil {
		fmt.Fprintf(&out, "disk: %.1f MiB from order %d, %.2f ms a sync\n", float64(d.Bytes)/(1<<20), d.Oldest, 1000*d.SyncSeconds/float64(max(d.Syncs, 1)))
	}
	if len(s.Members) == 0 {
		return out.Bytes()
	}
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	fmt.Fprint(table, "\nMEMBER\tSTATE\tLAG\tREACHED BY\n")
	for _, m := range s.Members {
		path := "unicast"
		if m.Name == s.Name || m.State == web.StateSilent {
			path = "-"
		} else if m.Multicast {
			path = "multicast"
		}
		fmt.Fprintf(table, "%s\t%s\t%d\t%s\n", printable(m.Name), printable(m.State), m.Lag, path)
	}
	_ = table.Flush() // a buffer takes all
	return out.Bytes()
}

// printable keeps whatever answers at the address from steering the terminal.
func printable[Text ~string](text Text) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return unicode.ReplacementChar
		}
		return r
	}, string(text))
}
