package cli

import (
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/describe"
)

// A progressBar draws on a terminal. A nil one does nothing.
type progressBar struct {
	screen *mpb.Progress
	bar    *mpb.Bar
	pace   pace
	text   atomic.Pointer[string]
}

// newProgressBar returns nil unless w is a terminal.
func newProgressBar(w io.Writer, label string) *progressBar {
	if f, ok := w.(*os.File); !ok || !term.IsTerminal(int(f.Fd())) {
		return nil
	}
	p := &progressBar{screen: mpb.New(mpb.WithOutput(w), mpb.WithWidth(40))}
	p.text.Store(new(string))
	p.bar = p.screen.AddBar(0,
		mpb.PrependDecorators(decor.Name(label)),
		mpb.AppendDecorators(decor.Any(func(decor.Statistics) string { return *p.text.Load() })))
	return p
}

func (p *progressBar) update(at api.Progress, now time.Time) {
	if p == nil {
		return
	}
	p.text.Store(new(p.pace.describe(at, now)))
	p.bar.SetTotal(at.Total, false)
	p.bar.SetCurrent(at.Done)
}

// close takes the bar off the screen.
func (p *progressBar) close() {
	if p != nil {
		p.bar.Abort(true)
		p.screen.Wait()
	}
}

// paceWindow is how far back the rate looks. Work that we joined midway, or
// that has slowed for clients, would make a plain average wrong.
const paceWindow = 30 * time.Second

type paceSample struct {
	at   time.Time
	done int64
}

type pace []paceSample

// describe notes a sample, and gives the amount, the rate and the time left.
func (p *pace) describe(at api.Progress, now time.Time) string {
	s := *p
	if len(s) > 0 && at.Done < s[len(s)-1].done {
		s = nil // it went back to a checkpoint
	}
	for len(s) > 1 && now.Sub(s[0].at) > paceWindow {
		s = s[1:]
	}
	s = append(s, paceSample{now, at.Done})
	*p = s
	text := describe.Share(at.Done, at.Total)
	if at.Done == s[0].done {
		return text
	}
	rate := float64(at.Done-s[0].done) / now.Sub(s[0].at).Seconds()
	const century = 100 * 365 * 24 * 3600
	left := time.Duration(min(float64(max(at.Total-at.Done, 0))/rate, century)) * time.Second
	return fmt.Sprintf("%s, %s/s, %s left", text, byteSize(int64(rate)), left)
}
