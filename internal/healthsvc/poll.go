package healthsvc

import (
	"context"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/vlsd-storage/vlsd/health/smart"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// maxProbes bounds the smartctl runs that are within their time limit.
const maxProbes = 8

// poller runs smartctl on this node's drives.
type poller struct {
	host  healthapi.Host
	slots chan struct{}
	group sync.WaitGroup

	mu sync.Mutex
	// last is when each member's probe began, and running is set until its process has gone.
	last    map[string]time.Time
	running map[string]bool
	// ready holds each member's latest reading until the leader has it.
	ready map[string]healthapi.Reading
}

func newPoller(host healthapi.Host) *poller {
	return &poller{
		host: host, slots: make(chan struct{}, maxProbes),
		last: map[string]time.Time{}, running: map[string]bool{}, ready: map[string]healthapi.Reading{},
	}
}

func (p *poller) wait() { p.group.Wait() }

// poll starts the probes that are due. A drive whose last probe still hangs gets no other.
func (p *poller) poll(ctx context.Context, members []healthapi.Member) {
	given, _ := p.host.Settings() // the leader announces the error
	settings := given.WithDefaults()
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, m := range members {
		if m.Path == "" || !inService(m) || !p.host.Local(m) || p.running[m.ID] || time.Since(p.last[m.ID]) < time.Duration(settings.Poll) {
			continue
		}
		p.last[m.ID], p.running[m.ID] = time.Now(), true
		// The admin's own program may know which drive lies under a file.
		p.group.Go(func() { p.probe(ctx, m, settings, given.Smartctl != "") })
	}
}

func (p *poller) probe(ctx context.Context, m healthapi.Member, settings healthapi.Settings, filesToo bool) {
	select {
	case p.slots <- struct{}{}:
	case <-ctx.Done():
		return
	}
	defer func() { <-p.slots }()
	probeCtx, cancel := context.WithTimeout(ctx, time.Duration(settings.PollTimeout))
	defer cancel()
	// On a goroutine that nobody waits for, since a dying drive can hold smartctl in the kernel for good.
	answer := make(chan *smart.Report, 1)
	go func() {
		answer <- ask(probeCtx, settings.Smartctl, m.Path, filesToo)
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.running, m.ID)
	}()
	var report *smart.Report
	select {
	case report = <-answer:
	case <-probeCtx.Done():
		report = &smart.Report{Status: smart.Unknown, Reasons: []string{"smartctl did not answer within " + settings.PollTimeout.String()}}
		select { // let the kill be sent, in case vlsd is about to exit
		case <-answer:
		case <-time.After(time.Second):
		}
	}
	if report == nil || ctx.Err() != nil {
		return
	}
	reading := healthapi.SMARTReading(*report)
	reading.Member, reading.Time = m.ID, time.Time{} // the leader's clock dates it
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ready[m.ID] = reading
}

// submit passes on the readings in one call, and keeps them if that fails.
func (p *poller) submit(ctx context.Context) error {
	p.mu.Lock()
	batch := p.ready
	p.ready = map[string]healthapi.Reading{}
	p.mu.Unlock()
	if len(batch) == 0 {
		return nil
	}
	err := p.host.Submit(ctx, slices.Collect(maps.Values(batch)))
	if err == nil {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	maps.Copy(batch, p.ready)
	p.ready = batch
	return fmt.Errorf("passing on SMART readings: %w", err)
}

// ask returns nil for a path that isn't a drive.
func ask(ctx context.Context, smartctl, path string, filesToo bool) *smart.Report {
	if info, err := os.Stat(path); !filesToo && (err != nil || info.Mode()&fs.ModeDevice == 0) {
		return nil
	}
	report, err := smart.Probe(ctx, path, smart.ProbeOptions{Smartctl: smartctl})
	if err != nil {
		report = smart.Report{Status: smart.Unknown, Reasons: []string{err.Error()}}
	}
	return &report
}
