package view

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/describe"
	"github.com/vlsd-storage/vlsd/internal/graph"
	"github.com/vlsd-storage/vlsd/raid"
)

// array spells an array of memory disks, or of nested arrays if a member holds a brace.
func array(kind string, members ...string) string {
	for i, m := range members {
		if !strings.Contains(m, "{") {
			members[i] = fmt.Sprintf("{name: %s, type: memory, size: 16MiB}", m)
		}
	}
	return fmt.Sprintf("{type: %s, members: [%s]}", kind, strings.Join(members, ", "))
}

func TestRedundancyCountsThroughNesting(t *testing.T) {
	raid10 := array("raid0", array("raid1", "a", "b"), array("raid1", "c", "d"))
	raid51 := array("raid1", array("raid5", "a", "b", "c"), array("raid5", "d", "e", "f"))
	for _, c := range []struct{ yaml, failed, want string }{
		{"{type: memory, size: 1MiB}", "", "none"},
		{array("raid0", "a", "b"), "", "none: losing any disk loses data"},
		{array("raid6", "a", "b", "c", "d"), "", "survives the loss of any 2 disks"},
		{array("raid6", "a", "b", "c", "d"), "a c", "none left: the present losses are recoverable, but not that of b or d"},
		{raid10, "", "survives the loss of any one disk"},
		{raid10, "c", "none left: the present losses are recoverable, but not that of d"},
		{raid51, "", "survives the loss of any 3 disks"},
		{raid51, "a d", "survives the loss of any one disk"},
	} {
		file, err := config.Parse([]byte("volumes: {v: "+c.yaml+"}"), "test.yaml", t.TempDir())
		if err != nil {
			t.Fatal(err)
		}
		g, err := graph.Create(t.Context(), file.Volumes[0], graph.Options{})
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range strings.Fields(c.failed) {
			err = errors.Join(err, g.Fail(t.Context(), name))
		}
		v := Volume(g.Status())
		if err := errors.Join(err, g.Close()); err != nil {
			t.Fatal(err)
		}
		if got := describe.Redundancy(v); got != c.want {
			t.Errorf("%s without %q: %q, want %q", c.yaml, c.failed, got, c.want)
		}
	}
}

func TestErrorCodes(t *testing.T) {
	for err, want := range map[error]api.Code{
		raid.ErrLastCopy:                  api.Refused,
		disk.ErrForeign:                   api.Refused,
		raid.ErrNoMember:                  api.NotFound,
		&config.Error{}:                   api.Invalid,
		&api.Error{Code: api.Unavailable}: api.Unavailable,
		errors.New("other"):               api.Failed,
	} {
		if got := api.AsError(Error(fmt.Errorf("tank: %w", err))); got.Code != want || !strings.HasPrefix(got.Message, "tank: ") {
			t.Errorf("%v gives %+v, want the code %s", err, *got, want)
		}
	}
	if Error(nil) != nil {
		t.Error("nil became an error")
	}
}
