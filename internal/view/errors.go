package view

import (
	"context"
	"errors"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/graph"
	"github.com/vlsd-storage/vlsd/raid"
)

// causes is in order: the first that an error wraps decides.
var causes = []struct {
	err  error
	code api.Code
	hint string
}{
	{raid.ErrNoMember, api.NotFound, ""},
	{raid.ErrLastCopy, api.Refused, "readd or replace the lost members first; `vlsdctl replace` swaps a disk without dropping it"},
	{raid.ErrNoSpare, api.Refused, "name a new disk with --with, or add one under `spares:` and apply the file"},
	{raid.ErrSplit, api.Refused, "compare the members with `vlsdctl inspect`, and leave out those whose history you give up"},
	{disk.ErrLocked, api.Refused, "stop whatever has it open, such as another vlsd or a mount, or name another disk"},
	{disk.ErrVersion, api.Refused, "upgrade vlsd"},
	{disk.ErrForeign, api.Refused, "check the path; `vlsdctl inspect PATH` says what a disk holds"},
	{graph.ErrRefused, api.Refused, ""},
	{graph.ErrInvalid, api.Invalid, ""},
	{disk.ErrNoSpace, api.Failed, "make room on the members or their file system, and try again"},
	{disk.ErrLink, api.Failed, "check that every member can be reached; `vlsdctl status` says which cannot"},
	{context.DeadlineExceeded, api.Unavailable, "it may still take effect; see `vlsdctl status` and `vlsdctl events`"},
}

// Error gives err its code, and a hint of what to do next. It keeps nil, and an error that has a code.
func Error(err error) error {
	if _, coded := errors.AsType[*api.Error](err); coded || err == nil {
		return err
	}
	if _, ok := errors.AsType[*config.Error](err); ok {
		return &api.Error{Code: api.Invalid, Message: err.Error(), Hint: "mend the file; `vlsdctl check -f FILE` tries it without a daemon"}
	}
	for _, c := range causes {
		if errors.Is(err, c.err) {
			return &api.Error{Code: c.code, Message: err.Error(), Hint: c.hint}
		}
	}
	return err
}
