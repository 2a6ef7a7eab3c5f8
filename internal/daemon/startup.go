package daemon

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/config"
)

// readConfig reads and checks --config before anything is touched.
func readConfig(path string) (*api.ApplyRequest, error) {
	if path == "" {
		return nil, nil
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	source, err := io.ReadAll(io.LimitReader(f, api.MaxFile+1))
	if err != nil {
		return nil, err
	}
	_, err = config.Parse(source, path, filepath.Dir(path))
	return &api.ApplyRequest{File: path, Source: source}, err
}

// applyAtStart applies --config. A failure stops vlsd only if it would
// otherwise serve nothing. A cluster's node keeps trying while it lacks a
// quorum, or a node that the file names.
func (d *daemon) applyAtStart(req *api.ApplyRequest) error {
	switch {
	case req == nil:
	case d.node.Standalone():
		if err := d.applyConfig(req); err != nil && len(d.node.Volumes()) == 0 {
			return err
		}
	default:
		first := make(chan struct{})
		d.wg.Go(func() {
			err := d.applyConfig(req)
			close(first)
			for wait := firstBackoff; d.mayMend(err) && pause(d.ctx, wait); wait = min(2*wait, 2*time.Second) {
				err = d.applyConfig(req)
			}
		})
		if d.node.Quorum() {
			<-first
		}
	}
	return nil
}

// mayMend reports whether an error in applying --config may go once the cluster
// is whole. After that the file is left alone, so that it does not undo an admin's work.
func (d *daemon) mayMend(err error) bool {
	if err == nil {
		return false
	}
	code := api.AsError(err).Code
	return code == api.Unavailable || code == api.NotFound
}

func (d *daemon) applyConfig(req *api.ApplyRequest) error {
	result, err := d.apply(d.ctx, *req, true)
	notice := ""
	if err != nil {
		notice = fmt.Sprintf("node %s could not apply all of %s: %v", d.node.Name(), req.File, err)
	} else {
		for _, w := range result.Warnings {
			d.log.Warn(w)
		}
	}
	if d.setNotice(notice) && err != nil && d.ctx.Err() == nil {
		d.log.Error("cannot apply the configuration", "file", req.File, "error", err)
	}
	return err
}

func (d *daemon) setNotice(notice string) (changed bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	changed, d.notice = d.notice != notice, notice
	return changed
}
