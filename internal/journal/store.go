package journal

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/vlsd-storage/vlsd/internal/api"
)

const (
	currentFile  = "events.log"
	previousFile = "events.old"
)

// store is the pair of files. One goroutine at a time uses it.
type store struct {
	dir  string
	keep int
	// lines and size describe the current file, up to its last complete append.
	lines int
	size  int64
	// torn means that the current file does not end with a newline.
	torn bool
}

// load calls f for each readable event, oldest first, and counts the other lines.
func (s *store) load(f func(api.Event)) (skipped int, err error) {
	for _, name := range []string{previousFile, currentFile} {
		s.lines, s.size, s.torn = 0, 0, false
		file, err := os.Open(filepath.Join(s.dir, name))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return skipped, err
		}
		err = scanLines(file, func(line []byte) {
			s.lines++
			s.size += int64(len(line))
			s.torn = line[len(line)-1] != '\n'
			if e, err := parseRecord[api.Event](line, eventMagic); err == nil {
				f(e)
			} else {
				skipped++
			}
		})
		if err := errors.Join(err, file.Close()); err != nil {
			return skipped, err
		}
	}
	return skipped, nil
}

// append makes events durable. After an error it may be called again with the
// same ones: it writes them afresh, over whatever part of them landed.
func (s *store) append(events []api.Event) error {
	path := filepath.Join(s.dir, currentFile)
	if s.lines >= s.keep {
		if err := os.Rename(path, filepath.Join(s.dir, previousFile)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		s.lines, s.size, s.torn = 0, 0, false
	}
	var buf []byte
	if s.torn {
		buf = append(buf, '\n')
	}
	for _, e := range events {
		var err error
		if buf, err = appendRecord(buf, eventMagic, e); err != nil {
			return err
		}
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	if info, err := f.Stat(); err == nil && info.Size() < s.size {
		s.size = info.Size() // someone has emptied it to make room
	}
	_, err = f.WriteAt(buf, s.size)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if s.size == 0 {
		if err := syncDir(s.dir); err != nil {
			return err
		}
	}
	s.lines += len(events)
	s.size += int64(len(buf))
	s.torn = false
	return nil
}

func syncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
