package config

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/vlsd-storage/vlsd/disk/variable"
	"github.com/vlsd-storage/vlsd/disk/web"
	"github.com/vlsd-storage/vlsd/nbd"
	"github.com/vlsd-storage/vlsd/raid"
)

const (
	defaultChunk = 64 << 10
	maxVariable  = variable.MaxSize
)

// Geometry is an array's geometry, with its defaults filled in.
func (n *Node) Geometry() raid.Geometry {
	g := raid.Geometry{Level: raid.Level(n.Type), Chunk: cmp.Or(n.Chunk, defaultChunk)}
	if n.Type == TypeDRNet {
		g.Placement = raid.Placement(cmp.Or(n.Parity, placements[0]))
	}
	return g
}

func checkGeometry(n *Node) (key string, err error) {
	g := n.Geometry()
	g.Chunk = defaultChunk
	if err := g.Check(len(n.Members)); err != nil {
		return "members", err
	}
	return "chunk", n.Geometry().Check(len(n.Members))
}

func checkURI(n *Node) (err error) {
	if n.Type == TypeWeb {
		_, err = web.CheckURI(n.URI)
	} else {
		_, err = nbd.ParseURI(n.URI)
	}
	return err
}

// SurvivesLoss reports whether all of the volume stays readable without these
// cluster nodes. Leaves that name no node are lost only with the node "".
func (v *Volume) SurvivesLoss(nodes []string) bool { return survives(v.Root, "", nodes) }

func survives(n *Node, host string, lost []string) bool {
	host = cmp.Or(n.Node, host)
	if (n.Node != "" || n.Type.IsLeaf()) && slices.Contains(lost, host) {
		return false
	}
	if !n.Type.IsArray() {
		return !slices.ContainsFunc(n.Children(), func(c *Node) bool { return !survives(c, host, lost) })
	}
	return n.Geometry().Survives(len(n.Members), lostSlots(n, host, lost))
}

func lostSlots(array *Node, host string, lost []string) []int {
	var slots []int
	for i, m := range array.Members {
		if !survives(m, host, lost) {
			slots = append(slots, i)
		}
	}
	return slots
}

// Warnings lists what is allowed but probably not meant.
func (f *File) Warnings() []string {
	var list []string
	for _, v := range f.Volumes {
		for _, w := range slices.Concat(v.nodeWarnings(), v.memoryWarnings()) {
			list = append(list, fmt.Sprintf("volume %s: %s", quote(v.Name), w))
		}
	}
	return list
}

// nodeWarnings names each node whose loss is more than the volume tolerates.
func (v *Volume) nodeWarnings() []string {
	nodes := v.Nodes()
	if len(nodes) == 0 {
		return nil
	}
	var list []string
	for _, node := range append(nodes, "") {
		lost := []string{node}
		if v.SurvivesLoss(lost) {
			continue
		}
		what := "node " + node
		if node == "" {
			what = "the node that holds the disks without \"node:\""
		}
		var visit func(n *Node, host string)
		visit = func(n *Node, host string) {
			host = cmp.Or(n.Node, host)
			if survives(n, host, lost) {
				return
			}
			if n.Type.IsRedundant() {
				list = append(list, fmt.Sprintf("the loss of %s would exceed the tolerance of %s %s: it would take %d of its %d members",
					what, n.Type, n.Name, len(lostSlots(n, host, lost)), len(n.Members)))
				return
			}
			for _, c := range n.Children() {
				visit(c, host)
			}
		}
		visit(v.Root, "")
	}
	return list
}

// memoryWarnings names memory disks that share a graph with lasting ones.
func (v *Volume) memoryWarnings() []string {
	var volatile []string
	leaves := v.Leaves()
	for _, l := range leaves {
		if l.Node.Type == TypeMemory {
			volatile = append(volatile, l.Member)
		}
	}
	if len(volatile) == 0 || len(volatile) == len(leaves) {
		return nil
	}
	return []string{fmt.Sprintf("%s is a memory disk, and loses its data whenever vlsd stops", volatile[0])}
}
