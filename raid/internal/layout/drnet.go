package layout

// DRNetMembers is the size of DR-net's 5x5 torus. Member (x, y) is slot 5x+y.
const DRNetMembers = side * side

const (
	side          = 5
	centreResidue = 3
)

// Rotation says how DR-net moves its parity from stripe to stripe.
type Rotation int

// The placements of Mimatsu and Yokota.
const (
	Fixed      Rotation = iota
	MoveGroups          // MPG: the whole pattern shifts
	MoveNodes           // MPN: the groups stay and their parities move
)

// DRNet puts every data cell in two XOR groups: a plus and a diagonal cross.
func DRNet(r Rotation) *Layout {
	l := &Layout{Slots: DRNetMembers, Tolerance: 2}
	for i := 0; i == 0 || r != Fixed && i < side; i++ {
		parity := (centreResidue + i) % side
		centre := centreResidue
		if r == MoveGroups {
			centre = parity
		}
		l.addPhase(drnetStripe(centre, parity))
	}
	return l
}

func residue(slot int) int { return (2*(slot/side) + slot%side) % side }

// drnetStripe builds the groups around the members of one residue. Each group
// holds one member of every residue, and those of the parity residue hold parity.
func drnetStripe(centre, parity int) (*Code, []int) {
	var slots []int
	var cellOf [DRNetMembers]int
	for slot := range DRNetMembers {
		if residue(slot) != parity {
			cellOf[slot] = len(slots)
			slots = append(slots, slot)
		}
	}
	code := newCode(len(slots), 2*side)
	// The plus groups come first, so that lazy reconstruction tries them first.
	shapes := [2][side][2]int{
		{{0, 0}, {1, 0}, {-1, 0}, {0, 1}, {0, -1}},
		{{0, 0}, {1, 1}, {-1, 1}, {1, -1}, {-1, -1}},
	}
	group := 0
	for _, shape := range shapes {
		for c := range DRNetMembers {
			if residue(c) != centre {
				continue
			}
			for _, d := range shape {
				slot := (c/side+d[0]+side)%side*side + (c%side+d[1]+side)%side
				if residue(slot) == parity {
					slots = append(slots, slot)
				} else {
					code.equations[group].set(cellOf[slot], 1)
				}
			}
			group++
		}
	}
	return code, slots
}
