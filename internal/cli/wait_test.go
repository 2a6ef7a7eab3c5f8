package cli

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/api/apitest"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

// tankWhile is a RAID6 with a spare, as change leaves it.
func tankWhile(change func(a *api.Array, d1, spare *api.Member)) apitest.Answers {
	v := apitest.RAID6("tank", append(apitest.Active(6), api.MemberSpare)...)
	change(v.Graph.Array, v.Graph.Children[1].Member, v.Graph.Children[6].Member)
	return serving(v)
}

func copying(done int64) apitest.Answers {
	return tankWhile(func(a *api.Array, _, spare *api.Member) {
		a.Rebuild = &api.Progress{Done: done, Total: 1 << 30}
		spare.State, spare.Slot, spare.Replaces = api.MemberRebuilding, 1, "d1"
	})
}

var (
	tankIdle     = tankWhile(func(*api.Array, *api.Member, *api.Member) {})
	tankReplaced = tankWhile(func(_ *api.Array, d1, spare *api.Member) {
		d1.State, d1.Slot, spare.State, spare.Slot = api.MemberRetired, -1, api.MemberActive, 1
	})
)

func TestWait(t *testing.T) {
	defer func(s, a time.Duration) { stoppedPatience, absentPatience = s, a }(stoppedPatience, absentPatience)
	scrubbedAt := func(second, lost int64) apitest.Answers {
		return tankWhile(func(a *api.Array, _, _ *api.Member) {
			a.LastScrub = &api.ScrubReport{Finished: time.Unix(second, 0), Checked: second << 20, Found: lost, Lost: lost}
		})
	}
	away := apitest.Answers{Err: api.Errorf(api.Unavailable, "gone")}
	down := serving(api.Volume{Name: "tank", State: api.Down, Reason: "too few members"})
	for _, c := range []struct {
		args     string
		statuses []apitest.Answers
		code     int
		says     string
	}{
		{"replace tank d1", []apitest.Answers{tankIdle, copying(1), away, down, tankReplaced}, 0, "d6 has replaced d1"},
		{"replace tank d1", []apitest.Answers{tankIdle, copying(1), tankIdle}, 1, "stopped before the end"},
		{"replace tank d1", []apitest.Answers{tankIdle, down}, 1, "too few members"},
		{"replace tank d1", []apitest.Answers{tankIdle, away}, 3, "gone"},
		{"scrub tank", []apitest.Answers{scrubbedAt(1, 5), scrubbedAt(1, 5), scrubbedAt(2, 0)}, 0, "checked 2.0 MiB, no errors"},
		{"scrub tank", []apitest.Answers{scrubbedAt(time.Now().Unix()+3600, 0)}, 0, "no errors"},
		{"scrub tank", []apitest.Answers{tankIdle, scrubbedAt(1, 2)}, 6, "2 blocks could not be mended"},
	} {
		stoppedPatience, absentPatience = time.Minute, time.Minute
		if c.code != 0 {
			stoppedPatience, absentPatience = 0, 0
		}
		code, out, errOut := startFake(t, "{}", c.statuses...).output(t, append(strings.Fields(c.args), "--wait")...)
		if code != c.code || !strings.Contains(out+errOut, c.says) || (code == 0 && errOut != "") {
			t.Errorf("%s: exit %d, want %d with %q:\n%s%s", c.args, code, c.code, c.says, out, errOut)
		}
	}
}

func TestProgressBarOnATerminal(t *testing.T) {
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		testenv.Skip(t, "no pseudo-terminal: "+err.Error())
	}
	defer screen.Close()
	fd := int(screen.Fd())
	n, _ := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	_ = unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0)
	_ = unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: 80})
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_WRONLY|unix.O_NOCTTY, 0)
	if err != nil {
		t.Fatal(err)
	}
	shown := make(chan []byte)
	go func() {
		data, _ := io.ReadAll(screen) // it ends with EIO when the other side closes
		shown <- data
	}()
	statuses := []apitest.Answers{tankIdle}
	for i := range int64(8) {
		statuses = append(statuses, copying(i<<26))
	}
	code := startFake(t, "{}", append(statuses, tankReplaced)...).run(t.Context(), io.Discard, terminal, "replace", "tank", "d1", "--wait")
	terminal.Close()
	bar := regexp.MustCompile(`replacing \[=*>-+\] \d+ MiB of 1.0 GiB \(\d+%\), [\d.]+ MiB/s, \w+ left`)
	if got := <-shown; code != 0 || !bar.Match(got) {
		t.Errorf("exit %d, and the terminal shows %q", code, got)
	}
}

func TestPace(t *testing.T) {
	var p pace
	for _, c := range []struct {
		second, doneMiB int64
		want            string
	}{
		{0, 500, "(50%)"}, // work that was done before we looked is not speed
		{10, 600, "10 MiB/s, 40s left"},
		{50, 640, "1.0 MiB/s, 6m0s left"},
		{51, 100, "(10%)"},
	} {
		if got := p.describe(api.Progress{Done: c.doneMiB << 20, Total: 1000 << 20}, time.Unix(c.second, 0)); !strings.HasSuffix(got, c.want) {
			t.Errorf("at %d s: %q, want %q", c.second, got, c.want)
		}
	}
}
