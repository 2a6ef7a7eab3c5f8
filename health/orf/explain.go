package orf

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// explain names the few attributes that raised x's score most, with their values.
func (m *Model) explain(d *Drive, x []byte) string {
	moved := m.forest.Contributions(x)
	at := m.schema.start()
	summary := total(moved[:at])
	blame := make([]float32, len(m.schema.attrs))
	var known []int
	for i, a := range m.schema.attrs {
		t, n := d.tracks[i], m.schema.span(a)
		blame[i] = total(moved[at : at+n])
		at += n
		if onSurface(a) && (t.value > 0 || t.rise[week] >= 1) {
			blame[i] += summary
		}
		if t.known {
			known = append(known, i)
		}
	}
	slices.SortStableFunc(known, func(a, b int) int { return cmp.Compare(blame[b], blame[a]) })
	var parts []string
	for rank, i := range known {
		if rank == 4 || rank > 0 && blame[i] <= max(0, blame[known[0]]/10) {
			break
		}
		a, t := m.schema.attrs[i], d.tracks[i]
		part := fmt.Sprintf("%s %.0f", a, t.value)
		if a.CountsErrors() && t.rise[week] >= 1 {
			part += fmt.Sprintf(" (up about %.0f lately)", t.rise[week])
		}
		parts = append(parts, part)
	}
	return fmt.Sprintf("%s on %s", cmp.Or(strings.Join(parts, ", "), "no values"), d.day)
}

func total(vs []float32) (sum float32) {
	for _, v := range vs {
		sum += v
	}
	return sum
}
