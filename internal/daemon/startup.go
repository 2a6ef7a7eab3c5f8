package daemon

import (
	"fmt"
	"io"
	"math/rand/v2"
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
			d.retryConfig(req, err)
		})
		if d.node.Quorum() {
			<-first
		}
	}
	return nil
}

// retryConfig waits for the cluster to be whole. Any other error gets only a few
// more tries, for another node that is applying the same file: later the file
// could undo an admin's work.
func (d *daemon) retryConfig(req *api.ApplyRequest, err error) {
	for tries := 4; err != nil && tries > 0 && pause(d.ctx, firstBackoff+rand.N(time.Second)); {
		if code := api.AsError(err).Code; code != api.Unavailable && code != api.NotFound {
			tries--
		}
		err = d.applyConfig(req)
	}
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
