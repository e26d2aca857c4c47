//go:build linux

package main

import (
	"bufio"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"math/big"
	"net"
	"time"
)

// stream is a connection, with or without TLS.
type stream interface {
	io.Reader
	// send writes all the parts in as few system calls as it can.
	send(parts net.Buffers) error
}

// A wrapper makes a stream of a connection that was dialled or accepted.
type wrapper func(conn net.Conn, dialled bool) (stream, error)

type plainStream struct{ net.Conn }

func plain(conn net.Conn, _ bool) (stream, error) { return plainStream{conn}, nil }

func (s plainStream) send(parts net.Buffers) error {
	_, err := parts.WriteTo(s.Conn)
	return err
}

// bufferedConn goes beneath crypto/tls, which would otherwise make a system
// call for each record of 16 KiB.
type bufferedConn struct {
	net.Conn
	in *bufio.Reader
	// out is nil during the handshake, in which nobody would flush it.
	out *bufio.Writer
}

func (c *bufferedConn) Read(b []byte) (int, error) { return c.in.Read(b) }

func (c *bufferedConn) Write(b []byte) (int, error) {
	if c.out == nil {
		return c.Conn.Write(b)
	}
	return c.out.Write(b)
}

type tlsStream struct {
	*tls.Conn
	out *bufio.Writer
}

func (s tlsStream) send(parts net.Buffers) error {
	if _, err := parts.WriteTo(s.Conn); err != nil {
		return err
	}
	return s.out.Flush()
}

// encrypted is mutual TLS 1.3 between the holders of key.
func encrypted(key [32]byte) (wrapper, error) {
	const name = "bench"
	private := ed25519.NewKeyFromSeed(key[:])
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), DNSNames: []string{name}, NotAfter: time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC),
	}
	// Ed25519 signs without randomness, so all members make the same certificate.
	der, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	if err != nil {
		return nil, err
	}
	certificate, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	trusted := x509.NewCertPool()
	trusted.AddCert(certificate)
	config := &tls.Config{
		MinVersion: tls.VersionTLS13, ServerName: name, RootCAs: trusted,
		ClientCAs: trusted, ClientAuth: tls.RequireAndVerifyClientCert,
		Certificates:                []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}},
		DynamicRecordSizingDisabled: true, SessionTicketsDisabled: true,
	}
	return func(conn net.Conn, dialled bool) (stream, error) {
		beneath, side := &bufferedConn{Conn: conn, in: bufio.NewReaderSize(conn, linkBuffer)}, tls.Server
		if dialled {
			side = tls.Client
		}
		secure := side(beneath, config)
		if err := secure.Handshake(); err != nil {
			return nil, err
		}
		if suite := secure.ConnectionState().CipherSuite; suite == tls.TLS_CHACHA20_POLY1305_SHA256 {
			return nil, fmt.Errorf("TLS chose %s: run on a CPU with AES instructions", tls.CipherSuiteName(suite))
		}
		beneath.out = bufio.NewWriterSize(conn, linkBuffer)
		return tlsStream{secure, beneath.out}, nil
	}, nil
}
