// Package healthapi holds the types that the health service shares with the
// configuration reader, the daemon and the control API.
package healthapi

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/vlsd-storage/vlsd/health/policy"
)

// Settings is the YAML health block. A zero field means its default.
type Settings struct {
	Mode            policy.Mode     `json:"mode,omitempty"`
	Horizon         Duration        `json:"horizon,omitempty"`
	AlarmDays       int             `json:"alarm_days,omitempty"`
	MaxReplacements int             `json:"max_replacements,omitempty"`
	Windows         []policy.Window `json:"windows,omitempty"`
	Model           string          `json:"model,omitempty"`
	Interval        Duration        `json:"interval,omitempty"`
	Smartctl        string          `json:"smartctl,omitempty"`
	Poll            Duration        `json:"poll,omitempty"`
	PollTimeout     Duration        `json:"poll_timeout,omitempty"`
}

// Keys lists the keys that Set accepts.
func Keys() []string {
	return []string{
		"mode", "horizon", "alarm_days", "max_replacements", "windows",
		"model", "interval", "smartctl", "poll", "poll_timeout",
	}
}

// Set parses and checks one scalar. For the list "windows", call it once per item.
func (s *Settings) Set(key, value string) error {
	text := []byte(value)
	switch key {
	case "mode":
		return s.Mode.UnmarshalText(text)
	case "horizon":
		return s.Horizon.UnmarshalText(text)
	case "interval":
		return s.Interval.UnmarshalText(text)
	case "poll":
		return s.Poll.UnmarshalText(text)
	case "poll_timeout":
		return s.PollTimeout.UnmarshalText(text)
	case "alarm_days":
		return setCount(&s.AlarmDays, value, 30)
	case "max_replacements":
		return setCount(&s.MaxReplacements, value, 1_000_000)
	case "model":
		return setPath(&s.Model, value)
	case "smartctl":
		return setPath(&s.Smartctl, value)
	case "windows":
		var w policy.Window
		if err := w.UnmarshalText(text); err != nil {
			return err
		}
		s.Windows = append(s.Windows, w)
		return nil
	}
	return fmt.Errorf("unknown health key %q", key)
}

func setCount(dst *int, value string, most int) error {
	n, err := strconv.Atoi(value)
	if err != nil || n < 1 || n > most {
		return fmt.Errorf("%q is not a whole number from 1 to %d", value, most)
	}
	*dst = n
	return nil
}

func setPath(dst *string, value string) error {
	if value == "" {
		return errors.New("the path is empty")
	}
	*dst = value
	return nil
}

// WithDefaults fills in the fields that were left out. MaxReplacements stays
// zero, since its default follows the size of the fleet.
func (s Settings) WithDefaults() Settings {
	orDefault(&s.Mode, policy.Auto)
	orDefault(&s.Horizon, Duration(60*day))
	orDefault(&s.AlarmDays, 2)
	orDefault(&s.Interval, Duration(5*time.Second))
	orDefault(&s.Smartctl, "smartctl")
	orDefault(&s.Poll, Duration(30*time.Minute))
	orDefault(&s.PollTimeout, Duration(30*time.Second))
	return s
}

func orDefault[T comparable](v *T, def T) {
	var zero T
	if *v == zero {
		*v = def
	}
}
