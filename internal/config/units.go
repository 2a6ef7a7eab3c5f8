package config

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

var sizeForm = regexp.MustCompile(`^([0-9]{1,20}(?:\.[0-9]{1,20})?) ?(?:([kmgtpe])(i|ib|b)?|b)?$`)

// ParseSize reads a number of bytes, exactly. K, M, G and so on are powers of
// 1024 alone or before "iB", as they are for truncate(1), and powers of 1000 before "B".
func ParseSize(s string) (int64, error) {
	m := sizeForm.FindStringSubmatch(strings.ToLower(strings.TrimSpace(s)))
	if m == nil || m[2] == "" && strings.Contains(m[1], ".") {
		return 0, fmt.Errorf("%s is not a size such as 4096, 64KiB or 1.5TiB", quote(s))
	}
	n, _ := new(big.Rat).SetString(m[1])
	base := big.NewRat(1024, 1)
	if m[3] == "b" {
		base = big.NewRat(1000, 1)
	}
	if m[2] != "" {
		for range strings.Index("kmgtpe", m[2]) + 1 {
			n.Mul(n, base)
		}
	}
	whole := new(big.Int).Quo(n.Num(), n.Denom())
	if !whole.IsInt64() {
		return 0, fmt.Errorf("%s is too large: a size must be under 8EiB", quote(s))
	}
	return whole.Int64(), nil
}

// FormatSize spells n so that ParseSize gives it back.
func FormatSize(n int64) string {
	unit := ""
	for _, u := range []string{"KiB", "MiB", "GiB", "TiB", "PiB", "EiB"} {
		if n == 0 || n%1024 != 0 {
			break
		}
		n, unit = n/1024, u
	}
	return strconv.FormatInt(n, 10) + unit
}

// ParseDuration reads a length of time such as 500ms, 12h or 60d.
func ParseDuration(s string) (time.Duration, error) { return healthapi.ParseDuration(s) }

// Duration is a length of time that is text in JSON. It may be zero.
type Duration time.Duration

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(time.Duration(d).String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	t, err := ParseDuration(string(text))
	*d = Duration(t)
	return err
}

func parseBool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, fmt.Errorf("%s is neither true nor false", quote(s))
}
