package describe

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/api"
)

// nearlyFull is the percentage at which a thin disk needs attention.
const nearlyFull = 90

// A Problem is something wrong, and what to do about it.
type Problem struct {
	Severity api.Severity
	What     string
	Next     string
}

// Problems lists what is wrong with v. A volume that is not healthy has at least one.
func Problems(v api.Volume) []Problem {
	var out []Problem
	if v.State != api.Healthy {
		out = append(out, stateProblem(v))
	}
	for _, m := range v.Members {
		if lost(m) && m.Slot < 0 && v.State != api.Down {
			out = append(out, Problem{
				api.Warning, fmt.Sprintf("%s is %s, though %s does not need it now", m.Name, m.State, v.Name),
				fmt.Sprintf("if the disk is sound, %s makes it a spare; otherwise take it out of the YAML, list its successor, and apply that",
					Command("readd", v.Name, m.Name)),
			})
		}
	}
	for n := range v.Graph.All() {
		if t := n.Thin; t != nil && Percent(t.Used, t.Capacity) >= nearlyFull {
			out = append(out, Problem{
				api.Warning, fmt.Sprintf("the backing disk of %s is %d%% full", v.Name, Percent(t.Used, t.Capacity)),
				"run fstrim on the client, or enlarge the backing disk and run " + Command("grow", v.Name, "max"),
			})
		}
	}
	if r := Work(v).LastScrub; r != nil && r.Lost > 0 {
		out = append(out, Problem{
			api.Critical, fmt.Sprintf("the last scrub of %s could not mend %s", v.Name, Count(r.Lost, "block")),
			Command("events", v.Name) + " says where; restore that data from a backup, then scrub again",
		})
	}
	return out
}

func stateProblem(v api.Volume) Problem {
	p := Problem{Severity: api.Warning, What: fmt.Sprintf("%s is %s", v.Name, v.State)}
	var out []string
	first := "MEMBER"
	for _, m := range v.Members {
		// A lost spare, or a disk whose slot a spare has taken, is not the cause.
		if m.Slot >= 0 && lost(m) {
			if out = append(out, m.Name+" is "+string(m.State)); len(out) == 1 {
				first = m.Name
			}
		}
	}
	const most = 6
	if len(out) > most {
		out = append(out[:most-1], fmt.Sprintf("and %d more", len(out)-most+1))
	}
	if len(out) > 0 {
		p.What += ": " + strings.Join(out, ", ")
	}
	if v.Reason != "" {
		p.What += ": " + v.Reason
	}
	if v.State == api.Down || v.Redundancy <= 0 {
		p.Severity = api.Critical
	}
	switch v.State {
	case api.Down:
		p.What = strings.Replace(p.What, v.Name+" is failed", v.Name+" has failed", 1)
		p.Next = "bring its disks or nodes back; vlsd keeps trying to open it. " + Command("events", v.Name) + " says what happened"
		if strings.Contains(p.What, disk.ErrVersion.Error()) {
			p.Next = "upgrade vlsd; a later version wrote its disks"
		}
	case api.Rebuilding:
		p.Next = "wait for the rebuild; the volume stays in service"
	default:
		p.Next = fmt.Sprintf("if the disk is sound, run %s; otherwise %s",
			Command("readd", v.Name, first), Command("replace", v.Name, first, "--with", "DISK"))
		for n := range v.Graph.All() {
			if n.Host != "" {
				p.Next = "if a node is down, bring it back, and its members rejoin by themselves. Else, " + p.Next
				break
			}
		}
	}
	return p
}

var plainWord = regexp.MustCompile(`^[\w./:=@%+,-]+$`)

// Command spells a vlsdctl command in backquotes, so that it is safe to paste into a shell.
func Command(words ...string) string {
	s := "`vlsdctl"
	for _, w := range words {
		if !plainWord.MatchString(w) {
			w = "'" + strings.NewReplacer("'", `'\''`).Replace(w) + "'"
		}
		s += " " + w
	}
	return s + "`"
}
