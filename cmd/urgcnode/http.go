package main

import (
	"crypto/tls"
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/urgc/urgc/cmd/urgcnode/internal/web"
	"github.com/urgc/urgc/internal/wire/textfile"
	"github.com/urgc/urgc/uic"
)

const (
	minToken, maxToken = 16, 1024
	// maxTextFile keeps a wrong path, such as a device's, from being read without end.
	maxTextFile = 1 << 20
	tokenCure   = "write one to a new file with 'urgcnode keygen FILE'"
)

// httpFlags say where and how a member serves HTTP.
type httpFlags struct{ addr, tokenFile, certFile, keyFile string }

func (h *httpFlags) register(f *pflag.FlagSet) {
	f.StringVar(&h.addr, "http", "", "serve the API, metrics and a status page at `HOST:PORT`, as in 127.0.0.1:8080")
	f.StringVar(&h.tokenFile, "http-token-file", "", "`FILE` with the token that HTTP requests must bear; required beyond loopback")
	f.StringVar(&h.certFile, "http-cert-file", "", "serve HTTPS with the certificate chain in this PEM `FILE`")
	f.StringVar(&h.keyFile, "http-key-file", "", "PEM `FILE` with that certificate's private key")
}

// listen comes before the member opens, so that a mistake does not cost the group a
// view. It returns no listener if there is nothing to serve.
func (h *httpFlags) listen(member *uic.Config) (net.Listener, web.Config, error) {
	cfg := web.Config{Member: *member, AppendEvent: appendEvent}
	if h.addr == "" {
		if *h != (httpFlags{}) {
			return nil, cfg, usagef("--http-token-file, --http-cert-file and --http-key-file need --http HOST:PORT")
		}
		return nil, cfg, nil
	}
	addr, err := net.ResolveTCPAddr("tcp", h.addr)
	if err != nil {
		return nil, cfg, usagef("--http %q: give an address of this host and a port, as in 127.0.0.1:8080: %w", h.addr, err)
	}
	if cfg.Token, err = h.token(); err != nil {
		return nil, cfg, err
	}
	exposed := !addr.IP.IsLoopback()
	if exposed && cfg.Token == "" {
		return nil, cfg, usagef("--http %s can be reached from other hosts: give --http-token-file (%s), or use 127.0.0.1:%d", h.addr, tokenCure, addr.Port)
	}
	isToken := func(k uic.Key) bool { return strings.EqualFold(hex.EncodeToString(k[:]), cfg.Token) }
	if isToken(member.Key) || slices.ContainsFunc(member.AcceptKeys, isToken) {
		return nil, cfg, usagef("--http-token-file holds the group key, which every HTTP client would then have: %s", tokenCure)
	}
	if cfg.Certificate, err = h.certificate(); err != nil {
		return nil, cfg, err
	}
	listener, err := net.ListenTCP("tcp", addr)
	if err != nil {
		return nil, cfg, usagef("--http %s: %w; choose a free port at an address of this host", h.addr, err)
	}
	member.Logger.Info("serving HTTP", "url", h.scheme()+"://"+listener.Addr().String())
	if exposed && cfg.Certificate == nil {
		member.Logger.Warn("the token and messages cross the network in the clear: give --http-cert-file and --http-key-file")
	}
	return listener, cfg, nil
}

func (h *httpFlags) scheme() string {
	if h.certFile != "" {
		return "https"
	}
	return "http"
}

func (h *httpFlags) token() (string, error) {
	if h.tokenFile == "" {
		return "", nil
	}
	text, err := readText(h.tokenFile)
	if err != nil {
		return "", usagef("--http-token-file: %w", err)
	}
	token := strings.TrimSpace(string(text))
	if len(token) < minToken || len(token) > maxToken || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", usagef("--http-token-file %q: a token is %d to %d printable ASCII characters with no space; %s", h.tokenFile, minToken, maxToken, tokenCure)
	}
	return token, nil
}

func (h *httpFlags) certificate() (*tls.Certificate, error) {
	if h.certFile == "" && h.keyFile == "" {
		return nil, nil
	}
	if h.certFile == "" || h.keyFile == "" {
		return nil, usagef("give both --http-cert-file and --http-key-file, or neither")
	}
	chain, err := readText(h.certFile)
	if err != nil {
		return nil, usagef("--http-cert-file: %w", err)
	}
	key, err := readText(h.keyFile)
	if err != nil {
		return nil, usagef("--http-key-file: %w", err)
	}
	certificate, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return nil, usagef("--http-cert-file and --http-key-file must be a certificate and its key, in PEM: %w", err)
	}
	return &certificate, nil
}

// readText reads a small file however an editor has saved it.
func readText(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, maxTextFile))
	if err != nil {
		return nil, fmt.Errorf("read %q: %w", path, err)
	}
	return []byte(textfile.Decode(text)), nil
}
