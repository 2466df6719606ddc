package smtpfake

import (
	"bytes"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"mime/quotedprintable"
	"net/mail"
	"strings"
)

// Mail is a message as its reader would see it.
type Mail struct {
	From       string   // from the envelope
	To         []string // likewise
	Header     mail.Header
	Subject    string
	Text, HTML string // decoded, with lines that end in "\n"
}

func parse(raw []byte) (Mail, error) {
	message, err := mail.ReadMessage(bytes.NewReader(raw))
	if err != nil {
		return Mail{}, err
	}
	m := Mail{Header: message.Header}
	if m.Subject, err = new(mime.WordDecoder).DecodeHeader(m.Header.Get("Subject")); err != nil {
		return m, err
	}
	_, params, err := mime.ParseMediaType(m.Header.Get("Content-Type"))
	if err != nil {
		return m, err
	}
	if params["boundary"] == "" {
		m.Text, err = readText(quotedprintable.NewReader(message.Body))
		return m, err
	}
	for parts := multipart.NewReader(message.Body, params["boundary"]); ; {
		part, err := parts.NextPart()
		if errors.Is(err, io.EOF) {
			return m, nil
		} else if err != nil {
			return m, err
		}
		body := &m.Text
		if strings.HasPrefix(part.Header.Get("Content-Type"), "text/html") {
			body = &m.HTML
		}
		if *body, err = readText(part); err != nil {
			return m, err
		}
	}
}

func readText(r io.Reader) (string, error) {
	text, err := io.ReadAll(r)
	return strings.ReplaceAll(string(text), "\r\n", "\n"), err
}
