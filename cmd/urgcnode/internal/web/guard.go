package web

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'"

// guard decides who may ask.
type guard struct {
	token   string
	refuser *refuser
}

// sameOrigin keeps other sites' pages from using a browser that can reach this server.
func (g *guard) sameOrigin(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", contentPolicy)
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cache-Control", "no-store")
		switch {
		// A site can point its own name at loopback, and is then of the same origin.
		// It cannot change the name in Host, and it does not have the token.
		case g.token == "" && !namesLoopback(r.Host):
			g.refuser.refuse(w, forbidden, "without a token, only localhost and loopback addresses are served: use one, or set --http-token-file")
		// A link to the page is harmless, since the page itself holds no data.
		case r.URL.Path != "/" && crossOrigin(r):
			g.refuser.refuse(w, forbidden, "pages of other origins may not use this server: call it from a program")
		default:
			next.ServeHTTP(w, r)
		}
	})
}

func namesLoopback(host string) bool {
	name := (&url.URL{Host: host}).Hostname()
	addr, err := netip.ParseAddr(name)
	return strings.EqualFold(name, "localhost") || err == nil && addr.IsLoopback()
}

// crossOrigin covers reads too, which http.CrossOriginProtection lets through: they
// would tie up streams even if the browser hid the answers.
func crossOrigin(r *http.Request) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return !slices.Contains([]string{"same-origin", "none"}, site)
	}
	origin := r.Header.Get("Origin")
	return origin != "" && origin != "http://"+r.Host && origin != "https://"+r.Host
}

// private asks for the token. It is never taken from a cookie, which a browser would
// send unasked, or from the URL, which gets logged.
func (g *guard) private(next http.HandlerFunc) http.HandlerFunc {
	if g.token == "" {
		return next
	}
	want := sha256.Sum256([]byte(g.token))
	return func(w http.ResponseWriter, r *http.Request) {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		got := sha256.Sum256([]byte(strings.TrimSpace(token)))
		if !strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare(got[:], want[:]) != 1 {
			w.Header().Set("WWW-Authenticate", `Bearer realm="urgc"`)
			g.refuser.refuse(w, unauthorized, "send the header 'Authorization: Bearer TOKEN', with the content of the member's --http-token-file")
			return
		}
		next(w, r)
	}
}
