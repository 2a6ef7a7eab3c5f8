package policy

import (
	"fmt"
	"strings"
)

// Mode says how far the policy may go.
type Mode string

// The modes.
const (
	Off    Mode = "off"    // decide nothing
	Advise Mode = "advise" // say what should be replaced
	Auto   Mode = "auto"   // replace it
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (m *Mode) UnmarshalText(text []byte) error {
	switch mode := Mode(strings.ToLower(string(text))); mode {
	case Off, Advise, Auto:
		*m = mode
		return nil
	}
	return fmt.Errorf("mode %q is not off, advise or auto", text)
}

// Action is what is planned for one drive.
type Action string

// The actions.
const (
	None      Action = "none"      // no sign of trouble
	Watch     Action = "watch"     // a sign, but not enough to act on
	Advised   Action = "advise"    // it should be replaced, and the admin must do it
	Wait      Action = "wait"      // it will be replaced once its turn, the cap or the window allows
	NoSpare   Action = "no_spare"  // it would be replaced if its array had a spare
	Replace   Action = "replace"   // start copying it to a spare now
	Replacing Action = "replacing" // the copy is under way
)
