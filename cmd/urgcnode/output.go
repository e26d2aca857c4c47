package main

import (
	"encoding/base64"
	"io"
	"log/slog"
	"strconv"
	"unicode/utf8"

	"github.com/urgc/urgc/uic"
)

// writeSize is how much output gathers while more deliveries are waiting.
const writeSize = 64 << 10

// printer writes deliveries as lines. It writes whole lines only, so that a
// reader never waits on half of one.
type printer struct {
	out  io.Writer
	log  *slog.Logger
	json bool
	buf  []byte // Under writeSize between calls.
}

func (p *printer) print(ind *uic.Indication) error {
	switch {
	case p.json:
		p.buf = appendEvent(p.buf, ind)
	case ind.Kind == uic.KindMessage:
		p.buf = append(append(p.buf, ind.Data...), '\n')
	case ind.Kind == uic.KindGap: // The member itself logs views.
		p.log.Warn("the output has a gap: these events were missed", "from", ind.GapFrom, "to", ind.Order)
	}
	if ind.More && len(p.buf) < writeSize {
		return nil
	}
	return p.flush()
}

func (p *printer) flush() error {
	if len(p.buf) == 0 {
		return nil
	}
	_, err := p.out.Write(p.buf)
	p.buf = recycle(p.buf)
	return err
}

// appendEvent encodes by hand because encoding/json costs several times what
// ordering a short message does.
func appendEvent(b []byte, ind *uic.Indication) []byte {
	switch ind.Kind {
	case uic.KindMessage:
		if ind.Early {
			b = append(b, `{"type":"message","early":true`...)
		} else {
			b = append(strconv.AppendUint(append(b, `{"order":`...), uint64(ind.Order), 10), `,"type":"message"`...)
		}
		b = appendQuoted(append(b, `,"sender":`...), ind.Sender)
		if ind.Subject != "" {
			b = appendQuoted(append(b, `,"subject":`...), ind.Subject)
		}
		if utf8.Valid(ind.Data) {
			b = appendQuoted(append(b, `,"data":`...), ind.Data)
		} else {
			b = append(base64.StdEncoding.AppendEncode(append(b, `,"data_base64":"`...), ind.Data), '"')
		}
	case uic.KindView:
		b = strconv.AppendUint(append(b, `{"order":`...), uint64(ind.Order), 10)
		b = strconv.AppendUint(append(b, `,"type":"view","view":`...), uint64(ind.View.Number), 10)
		b = append(b, `,"members":[`...)
		for i, name := range ind.View.Members {
			if i > 0 {
				b = append(b, ',')
			}
			b = appendQuoted(b, name)
		}
		b = append(b, ']')
	case uic.KindGap:
		b = strconv.AppendUint(append(b, `{"type":"gap","from":`...), uint64(ind.GapFrom), 10)
		b = strconv.AppendUint(append(b, `,"to":`...), uint64(ind.Order), 10)
	default:
		// Local notices would make one member's output differ from another's.
		return b
	}
	return append(b, "}\n"...)
}

// appendQuoted appends valid UTF-8 as a JSON string, escaping only what JSON
// demands, so that the text can still be read and searched.
func appendQuoted[Text string | []byte](b []byte, text Text) []byte {
	const hexDigits = "0123456789abcdef"
	b = append(b, '"')
	plain := 0
	for i := range len(text) {
		c := text[i]
		if c >= ' ' && c != '"' && c != '\\' {
			continue
		}
		b = append(append(b, text[plain:i]...), '\\')
		plain = i + 1
		switch c {
		case '"', '\\':
			b = append(b, c)
		case '\n':
			b = append(b, 'n')
		case '\r':
			b = append(b, 'r')
		case '\t':
			b = append(b, 't')
		default:
			b = append(b, 'u', '0', '0', hexDigits[c>>4], hexDigits[c&0xf])
		}
	}
	return append(append(b, text[plain:]...), '"')
}
