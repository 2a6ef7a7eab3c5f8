package drivestats

// Stats says how much was read, and what was left out. Its lists have one entry
// for each reason, in order of first sight.
type Stats struct {
	// Rows counts every row that isn't blank or a header.
	Rows int `json:"rows"`
	// Skipped explains the rows that were not used.
	Skipped []Note `json:"skipped,omitempty"`
	// Ignored explains the cells that were taken as missing though they held something.
	Ignored []Note `json:"ignored,omitempty"`
}

// Note counts the times that one reason applied.
type Note struct {
	Reason string `json:"reason"`
	Count  int    `json:"count"`
	// First is the place of the first case.
	First string `json:"first"`
}

// addNote keeps one entry for each reason, in order of first sight.
func addNote(notes *[]Note, reason string, count int, place func() string) {
	for i := range *notes {
		if (*notes)[i].Reason == reason {
			(*notes)[i].Count += count
			return
		}
	}
	*notes = append(*notes, Note{Reason: reason, Count: count, First: place()})
}
