package drivestats

// Stats says how much was read, and what was left out.
type Stats struct {
	// Rows counts every row that isn't blank or a header.
	Rows int `json:"rows"`
	// Skipped explains the rows that were not used.
	Skipped Notes `json:"skipped,omitempty"`
	// Ignored explains the cells that were taken as missing though they held something.
	Ignored Notes `json:"ignored,omitempty"`
}

// Note counts the times that one reason applied.
type Note struct {
	Reason string `json:"reason"`
	Count  int    `json:"count"`
	// First is the place of the first case.
	First string `json:"first"`
}

// Notes has one entry for each reason, in order of first sight.
type Notes []Note

func (ns *Notes) add(reason string, count int, place func() string) {
	for i := range *ns {
		if (*ns)[i].Reason == reason {
			(*ns)[i].Count += count
			return
		}
	}
	*ns = append(*ns, Note{Reason: reason, Count: count, First: place()})
}
