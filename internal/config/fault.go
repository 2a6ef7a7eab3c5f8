package config

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/vlsd-storage/vlsd/disk/fault"
)

// Fault holds the settings of a fault layer.
type Fault = fault.Settings

// FaultHelp lists the words that ParseFault reads.
const FaultHelp = `  clear                     end every fault
  stop[=false]              fail every call, as a pulled disk does
  hang[=false]              answer no call
  no_space[=false]          fail writes as a full disk does
  latency=5ms               delay every call
  ber=1e-6                  flip bits in what is read
  write_ber=1e-6            flip bits in what is stored
  bad=1MiB+4KiB             add an unreadable range, until it is rewritten
  bad=1MiB+4KiB:permanent   add one that stays; bad=none ends them all
  rot=1MiB+4KiB             add a range that reads wrongly; rot=none ends them all
  lost_writes=0.01          chance that a write is acknowledged but dropped
  misdirected_writes=0.01   chance that a write lands elsewhere
  failed_flushes=0.01       chance that a flush fails
  seed=7                    seed of the random choices`

var faultKeys = []string{
	"seed", "ber", "write_ber", "stop", "bad", "rot", "lost_writes",
	"misdirected_writes", "failed_flushes", "no_space", "latency", "hang",
}

// A FaultChange is a list of words from FaultHelp, applied in order.
type FaultChange []string

// ParseFault checks the words of `vlsdctl fault`. No words change nothing.
func ParseFault(args []string) (FaultChange, error) {
	c := FaultChange(args)
	_, err := c.Apply(Fault{})
	return c, err
}

// Apply returns f with the change made.
func (c FaultChange) Apply(f Fault) (Fault, error) {
	f.Bad, f.Rot = slices.Clone(f.Bad), slices.Clone(f.Rot)
	for _, word := range c {
		name, text, given := strings.Cut(word, "=")
		name = keyName(name)
		switch {
		case name == "clear" && !given:
			f = Fault{Seed: f.Seed}
			continue
		case !slices.Contains(faultKeys, name):
			return f, fmt.Errorf("unknown fault %s%s", quote(name), Suggest(name, append([]string{"clear"}, faultKeys...)))
		case !given && slices.Contains([]string{"stop", "hang", "no_space"}, name):
			text = "true"
		case !given:
			return f, fmt.Errorf("%s needs a value: write %s=VALUE", name, name)
		}
		if err := setFault(&f, name, text); err != nil {
			return f, fmt.Errorf("%s: %w", name, err)
		}
	}
	return f, f.Check()
}

// setFault sets one of faultKeys. A range is added to those that f has.
func setFault(f *Fault, name, text string) (err error) {
	switch name {
	case "seed":
		if f.Seed, err = strconv.ParseUint(text, 10, 64); err != nil {
			return fmt.Errorf("%s is not a whole number", quote(text))
		}
	case "ber":
		return setChance(&f.BER, text)
	case "write_ber":
		return setChance(&f.WriteBER, text)
	case "lost_writes":
		return setChance(&f.LostWrites, text)
	case "misdirected_writes":
		return setChance(&f.MisdirectedWrites, text)
	case "failed_flushes":
		return setChance(&f.FailedFlushes, text)
	case "stop":
		return setBool(&f.Stop, text)
	case "hang":
		return setBool(&f.Hang, text)
	case "no_space":
		return setBool(&f.NoSpace, text)
	case "bad":
		return addRange(&f.Bad, text)
	case "rot":
		return addRange(&f.Rot, text)
	case "latency":
		d, err := ParseDuration(text)
		f.Latency = fault.Duration(d)
		return err
	}
	return nil
}

func setChance(dst *float64, s string) error {
	p, err := strconv.ParseFloat(s, 64)
	if err != nil || !(p >= 0 && p <= 1) {
		return fmt.Errorf("%s is not a probability from 0 to 1, such as 1e-6", quote(s))
	}
	*dst = p
	return nil
}

func addRange(dst *[]fault.Range, s string) (err error) {
	if s == "none" {
		*dst = nil
		return nil
	}
	var r fault.Range
	span, permanent := strings.CutSuffix(s, ":permanent")
	offset, length, ok := strings.Cut(span, "+")
	if !ok {
		return fmt.Errorf("%s is not a range such as 1MiB+4KiB (an offset and a length)", quote(s))
	}
	if r.Offset, err = ParseSize(offset); err != nil {
		return err
	}
	if r.Length, err = ParseSize(length); err != nil {
		return err
	}
	if r.Length == 0 {
		return errors.New("the range is empty")
	}
	r.Permanent = permanent
	*dst = append(*dst, r)
	return nil
}
