package tree

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"
	"net"
	"time"

	"github.com/urgc/urgc/uic"
)

// protocol names the version of what a link carries.
const protocol = "urgc-tree/1"

var errWrongKey = errors.New("it has another tree key: give every site the same")

// secure returns the settings for both ends of a link. Every site derives one signing key
// from the tree's, and accepts only a peer that signs the handshake with it. So there are
// no certificates to issue or renew.
func secure(key uic.Key) (*tls.Config, error) {
	seed, err := hkdf.Key(sha256.New, key[:], nil, "urgc tree link", ed25519.SeedSize)
	if err != nil {
		return nil, err
	}
	private := ed25519.NewKeyFromSeed(seed)
	public := ed25519.PublicKey(private[ed25519.SeedSize:])
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotBefore: time.Unix(0, 0), NotAfter: time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{protocol}, SessionTicketsDisabled: true,
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}},
		// These turn off the check of names and authorities, in whose place the key is pinned.
		InsecureSkipVerify: true, ClientAuth: tls.RequireAnyClientCert,
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 || !public.Equal(state.PeerCertificates[0].PublicKey) {
				return errWrongKey
			}
			return nil
		},
	}, nil
}

// isWrongKey also knows the alert of a peer that has checked our key first.
func isWrongKey(err error) bool {
	const badCertificate = tls.AlertError(42)
	remote, ok := errors.AsType[*net.OpError](err)
	return errors.Is(err, errWrongKey) || ok && remote.Op == "remote error" && remote.Err.Error() == badCertificate.Error()
}
