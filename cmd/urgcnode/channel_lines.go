package main

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/tree"
)

const (
	// maxCommand holds the largest message with every byte escaped.
	maxCommand   = 6*tree.MaxMessage + 1024
	commandForms = `write {"channel":"ops","data":"hello"}, {"enter":"dev"} or {"leave":"dev"}`
)

// channelRequest is what one line of JSON asks for. A blank line has no kind.
type channelRequest struct {
	kind    tree.Kind
	channel string
	data    []byte
}

func checkChannel(name string) error {
	if !wire.ValidName(name) {
		return fmt.Errorf("%.80q is no name for a channel: use 1 to %d bytes of printable text with no space or comma", name, wire.MaxName)
	}
	return nil
}

// parseCommand takes first for the channel of a message that names none.
func parseCommand(text []byte, first string) (r channelRequest, err error) {
	if text = bytes.TrimSpace(bytes.TrimPrefix(text, []byte("\ufeff"))); len(text) == 0 {
		return r, nil
	} else if !utf8.Valid(text) { // the decoder would change such bytes in silence
		return r, errors.New("it is not UTF-8: send other bytes as data_base64")
	}
	var c struct {
		Channel *string `json:"channel"`
		Data    *string `json:"data"`
		Raw     []byte  `json:"data_base64"`
		Enter   *string `json:"enter"`
		Leave   *string `json:"leave"`
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&c); err != nil {
		return r, fmt.Errorf("%.200s; %s", err.Error(), commandForms)
	}
	var asked []channelRequest
	if c.Channel != nil {
		first = *c.Channel
	}
	if c.Data != nil {
		asked = append(asked, channelRequest{tree.KindMessage, first, []byte(*c.Data)})
	}
	if c.Raw != nil {
		asked = append(asked, channelRequest{tree.KindMessage, first, c.Raw})
	}
	if c.Enter != nil {
		asked = append(asked, channelRequest{tree.KindEnter, *c.Enter, nil})
	}
	if c.Leave != nil {
		asked = append(asked, channelRequest{tree.KindLeave, *c.Leave, nil})
	}
	if len(asked) != 1 || decoder.InputOffset() != int64(len(text)) || c.Channel != nil && asked[0].kind != tree.KindMessage {
		return r, errors.New("a line holds one command: " + commandForms)
	}
	return asked[0], checkChannel(asked[0].channel)
}

// eventPrinter writes the events of channels as lines, and logs what those leave out.
type eventPrinter struct{ printer }

func (p *eventPrinter) print(ev *tree.Event) error {
	switch {
	case ev.Kind == tree.KindCutOff:
		p.log.Warn("a link between this site and the top is down, so channels that cross it wait")
	case ev.Kind == tree.KindReconnected:
		p.log.Info("the links to the top are up")
	case ev.Kind == tree.KindGap:
		p.log.Warn("the output has a gap: events may have been missed, and lines in flight lost", "channel", ev.Channel)
	case ev.Kind == tree.KindEnter && ev.Own:
		p.log.Info("entered", "channel", ev.Channel, "site", ev.Site, "members", len(ev.Members))
	}
	if p.json {
		p.buf = appendChannelEvent(p.buf, ev)
	} else if ev.Kind == tree.KindMessage {
		p.buf = append(append(p.buf, ev.Data...), '\n')
	}
	if ev.More && ev.Kind == tree.KindMessage && len(p.buf) < writeSize {
		return nil
	}
	if err := p.flush(); err != nil {
		return fmt.Errorf("cannot write to standard output: %w", err)
	}
	return nil
}

func appendChannelEvent(b []byte, ev *tree.Event) []byte {
	if ev.Channel == "" {
		return b // a notice
	}
	b = appendQuoted(append(b, `{"type":`...), ev.Kind.String())
	b = appendQuoted(append(b, `,"channel":`...), ev.Channel)
	if ev.Kind != tree.KindGap {
		b = appendQuoted(append(b, `,"site":`...), ev.Site)
		b = appendQuoted(append(b, `,"sender":`...), ev.Sender)
	}
	switch {
	case ev.Kind == tree.KindMessage && utf8.Valid(ev.Data):
		b = appendQuoted(append(b, `,"data":`...), ev.Data)
	case ev.Kind == tree.KindMessage:
		b = append(base64.StdEncoding.AppendEncode(append(b, `,"data_base64":"`...), ev.Data), '"')
	case len(ev.Members) != 0:
		opening := `,"members":[{"site":`
		for _, m := range ev.Members {
			b = appendQuoted(append(b, opening...), m.Site)
			b = append(appendQuoted(append(b, `,"name":`...), m.Name), '}')
			opening = `,{"site":`
		}
		b = append(b, ']')
	}
	return append(b, "}\n"...)
}
