package config

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
)

// An Error is a fault in a YAML file, at a place. Line is 0 if it concerns the whole file.
type Error struct {
	File         string
	Line, Column int
	Message      string
}

func (e *Error) Error() string {
	if e.Line == 0 {
		return e.File + ": " + e.Message
	}
	return fmt.Sprintf("%s:%d:%d: %s", e.File, e.Line, e.Column, e.Message)
}

// A problem is a fault in a spec. Parse turns it into an Error, by the place
// where the node's key was written.
type problem struct {
	volume  *Volume
	node    *Node // nil: the volume itself
	key     string
	message string
}

func (p *problem) Error() string {
	return fmt.Sprintf("volume %s: %s", quote(p.volume.Name), p.message)
}

// quote quotes a user's text, cut short if it is long.
func quote(s string) string {
	const most = 200
	if len(s) > most {
		return strconv.Quote(s[:most]) + "..."
	}
	return strconv.Quote(s)
}

// Suggest returns a clause, to end a message with, that offers the choice
// nearest to word, or else lists the choices.
func Suggest[S ~string](word string, choices []S) string {
	const longest, listed = 256, 20
	best, bestScore := "", len(word)/3+2
	names := make([]string, len(choices))
	for i, c := range choices {
		names[i] = string(c)
		if len(word) > longest {
			continue
		}
		w, name := strings.ToLower(word), strings.ToLower(names[i])
		score := levenshtein.ComputeDistance(w, name)
		if len(w) > 2 && len(name) > 2 && (strings.HasPrefix(name, w) || strings.HasPrefix(w, name)) {
			score = min(score, 2)
		}
		if score < bestScore {
			best, bestScore = names[i], score
		}
	}
	switch {
	case best != "":
		return fmt.Sprintf("; did you mean %q?", best)
	case len(names) == 0 || len(names) > listed:
		return ""
	}
	return "; the choices are " + strings.Join(names, ", ")
}
