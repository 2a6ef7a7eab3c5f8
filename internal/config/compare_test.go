package config

import (
	"strings"
	"testing"
)

func TestCompare(t *testing.T) {
	const array = "{type: raid5, members: [a, b, c], spares: [s]}"
	for _, c := range []struct {
		old, next string
		kind      ChangeKind
		reopen    bool
		note      string
	}{
		{array, array, Unchanged, false, ""},
		{array, "{type: raid5, each: [retry, checksum], members: [./a, {type: file, path: b}, c], spares: [s]}", Unchanged, false, ""},
		{array, "{type: raid5, members: [a, b, c], spares: [s, t]}", Safe, false, "spare t is added"},
		{array, "{type: raid5, members: [a, b, c], spares: [s], allow: x}", Safe, false, "identities"},
		{array, "{type: raid5, members: [c, a, b], spares: [s]}", Safe, true, "order"},
		{array, "{type: raid5, members: [a, s, c], spares: [b]}", Safe, true, "order"},
		{array, "{type: raid5, members: [a, b, new/x], spares: [s]}", Safe, true, "moves from /base/c to /base/new/x"},
		{array, "{type: raid5, members: [a, b, 'nbd://h/c'], spares: [s]}", Safe, true, "moves"},
		{array, "{type: raid5, members: [a, b, c]}", Safe, true, "s is no longer listed"},
		{array, "{type: raid5, timeout: 5s, chunk: 64K, members: [a, b, c], spares: [s]}", Safe, true, "settings"},
		{array, "{type: raid5, each: [checksum, fault], members: [a, b, c], spares: [s]}", Safe, true, "settings"},
		{array, "{type: raid4, members: [a, b, c]}", Destructive, false, "cannot become a raid4"},
		{array, "{type: raid5, members: [a, b, c, s]}", Destructive, false, "of 4 members"},
		{array, "{type: raid5, chunk: 4K, members: [a, b, c]}", Destructive, false, "chunks of 4KiB"},
		{array, "{type: raid5, each: [], members: [a, b, c]}", Destructive, false, "cannot become a plain disk"},
		{array, "{type: raid5, each: [{type: checksum, algorithm: sha256}], members: [a, b, c]}", Destructive, false, "sha256"},
		{array, "{type: variable, size: 1T, disk: " + array + "}", Destructive, false, "variable"},
		{"a", "{type: checksum, disk: a}", Destructive, false, "checksum"},
		{"a", "{type: file, path: a, read_only: true}", Safe, true, "read_only"},
		{"'nbd://h/a'", "'nbd://h/b'", Destructive, false, "no label"},
		{"{type: variable, size: 2T, disk: a}", "{type: variable, size: 1T, disk: a}", Destructive, false, "shrink"},
		{"{type: variable, size: 1T, disk: a}", "{type: variable, size: 2T, disk: a}", Unchanged, false, "vlsdctl grow"},
	} {
		got := Compare(volume(t, c.old), volume(t, c.next))
		if got.Kind != c.kind || got.Reopen != c.reopen || !strings.Contains(strings.Join(got.Notes, "\n"), c.note) {
			t.Errorf("%s to %s: %s, reopen %v, %q", c.old, c.next, got.Kind, got.Reopen, got.Notes)
		}
		if got.Merged != nil {
			if again := Compare(got.Merged, volume(t, c.next)); again.Kind != Unchanged {
				t.Errorf("%s is not idempotent: %q", c.next, again.Notes)
			}
		}
	}
}

func TestAReplacementOutlivesTheOriginalYAML(t *testing.T) {
	original := volume(t, "{type: raid1, each: [checksum], members: [a.img, b.img]}")
	d, err := ParseDisk("{type: file, path: new/a.img, size: 2G, node: n2}", "/cwd")
	if err != nil {
		t.Fatal(err)
	}
	stored, with, err := original.WithReplacement("a", d)
	if err != nil {
		t.Fatal(err)
	}
	if got, want := sketch(with), "a-2@n2=checksum(file(/cwd/new/a.img))"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if c := Compare(stored, original); c.Kind != Unchanged || len(c.Merged.Root.Added) != 1 {
		t.Errorf("the original YAML: %s, %q", c.Kind, c.Notes)
	}
	updated := volume(t, "{type: raid1, each: [checksum], members: [{type: file, path: /cwd/new/a.img, size: 1G, node: n2}, b.img]}")
	if c := Compare(stored, updated); c.Kind != Safe || len(c.Merged.Root.All()) != 2 {
		t.Errorf("YAML that lists the new disk: %s, %q", c.Kind, c.Notes)
	}
	for member, want := range map[string]string{"a": "used twice", "bb": `did you mean "b"`} {
		inUse, _ := ParseDisk("b.img", "/base")
		if _, _, err := original.WithReplacement(member, inUse); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
