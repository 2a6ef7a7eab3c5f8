package config

import (
	"bytes"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxFileSize is the largest YAML file that is read.
const MaxFileSize = 1 << 20

// wideEncoding detects UTF-16 and UTF-32 as YAML specifies: by a byte-order
// mark, or by the zero bytes of a first character that is ASCII.
func wideEncoding(b []byte) encoding.Encoding {
	has := func(off int, s string) bool { return len(b) >= off && bytes.HasPrefix(b[off:], []byte(s)) }
	switch {
	case has(0, "\x00\x00\xfe\xff"), has(0, "\x00\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case has(0, "\xff\xfe\x00\x00"), has(1, "\x00\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case has(0, "\xfe\xff"), has(0, "\x00"):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case has(0, "\xff\xfe"), has(1, "\x00"):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return nil
}

// decodeText returns a file's text as UTF-8 with plain line ends.
func decodeText(data []byte) (string, *Error) {
	if len(data) > MaxFileSize {
		return "", &Error{Message: "the file is larger than " + FormatSize(MaxFileSize) + "; split it into several"}
	}
	if enc := wideEncoding(data); enc != nil {
		var err error
		if data, err = enc.NewDecoder().Bytes(data); err != nil {
			return "", &Error{Message: "the file is not text: " + err.Error()}
		}
	}
	text := strings.TrimLeft(string(data), "\ufeff")
	text = strings.TrimSuffix(text, "\x1a")
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)

	line, column, indent := 1, 0, true
	for _, r := range text {
		column++
		message := ""
		switch {
		case r == '\n':
			line, column, indent = line+1, 0, true
			continue
		case r == utf8.RuneError:
			message = "this is not UTF-8 or UTF-16 text; save the file as UTF-8"
		case r < ' ' && r != '\t':
			message = fmt.Sprintf("control character %U: this is not a YAML file", r)
		case r == '\u00a0' && indent:
			message = "a no-break space is used to indent; use ordinary spaces"
		}
		if message != "" {
			return "", &Error{Line: line, Column: column, Message: message}
		}
		indent = indent && r == ' '
	}
	return text, nil
}
