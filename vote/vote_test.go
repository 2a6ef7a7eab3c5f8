package vote_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/raid"
	"github.com/vlsd-storage/vlsd/vote"
)

func three() (members []raid.Member) {
	for _, name := range []string{"a", "b", "c"} {
		members = append(members, raid.Member{Name: name, Disk: disk.NewMemory(4 << 20)})
	}
	return members
}

func Example() {
	ctx, members := context.Background(), three()
	d, err := vote.Create(ctx, members, raid.Options{})
	if err != nil {
		log.Fatal(err)
	}
	if err := errors.Join(d.Write(ctx, []byte("two of three"), 0), d.Close()); err != nil {
		log.Fatal(err)
	}

	if d, err = vote.Open(ctx, members[1:], raid.Options{}); err != nil {
		log.Fatal(err)
	}
	p := make([]byte, 12)
	err = d.Read(ctx, p, 0)
	fmt.Println(string(p), err, d.Status().State, d.Close())
	// Output: two of three <nil> degraded <nil>
}

func TestOpenRefusesAnotherKind(t *testing.T) {
	members := three()
	a, err := raid.Create(t.Context(), raid.Geometry{Level: raid.RAID1}, members, raid.Options{})
	if err != nil || a.Close() != nil {
		t.Fatal(err)
	}
	if _, err := vote.Open(t.Context(), members, raid.Options{}); !errors.Is(err, disk.ErrForeign) {
		t.Errorf("Open: %v", err)
	}
}
