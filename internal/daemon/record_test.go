package daemon

import (
	"bytes"
	"os"
	"testing"

	"github.com/vlsd-storage/vlsd/cluster"
)

// The golden spec has every key that a volume can store.
func TestGoldenSpecIsStoredAgainWhole(t *testing.T) {
	text, err := os.ReadFile("testdata/spec-v1.json")
	must(t, err)
	r := decode(cluster.Volume{Name: "tank", Spec: text})
	must(t, r.err)
	var again cluster.Volume
	if must(t, r.encodeInto(&again)); !bytes.Equal(again.Spec, bytes.TrimSpace(text)) {
		t.Fatalf("it would become %s", again.Spec)
	}
}
