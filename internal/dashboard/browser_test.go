package dashboard

import (
	"context"
	"flag"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/api/apitest"
	"github.com/vlsd-storage/vlsd/internal/metrics"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

var screenshots = flag.String("screenshots", "", "save the page in each theme and width to this `folder`")

const htmlName = `"><img src=x onerror="window.ran=1"><script>window.ran=1</script>&amp;`

type browser struct {
	*testing.T
	ctx context.Context
}

func startBrowser(t *testing.T) browser {
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(testenv.Tool(t, "chromium")), chromedp.NoSandbox, chromedp.WSURLReadTimeout(2*time.Minute),
		// The browser can reach the test's server and nothing else.
		chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	ctx, cancel := context.WithTimeout(context.Background(), 4*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return browser{t, ctx}
}

func run[T any](b browser, a chromedp.Action[T]) T {
	b.Helper()
	v, err := chromedp.Run(b.ctx, a)
	if err != nil {
		b.Fatal(err)
	}
	return v
}

func (b browser) holds(js string) bool { return run(b, chromedp.Evaluate[bool]("!!("+js+")")) }

func (b browser) expect(what, js string) {
	b.Helper()
	if !b.holds(js) {
		b.Errorf("not true: %s", what)
	}
}

func (b browser) await(what, js string) {
	b.Helper()
	testenv.Eventually(b, what, func() bool { return b.holds(js) })
}

// lowestContrast is the worst WCAG ratio of any text to what is behind it.
const lowestContrast = `(() => {
  const light = (css) => css.match(/[\d.]+/g).slice(0, 3).map((v) => v / 255)
    .map((v) => v <= 0.04045 ? v / 12.92 : ((v + 0.055) / 1.055) ** 2.4)
    .reduce((sum, v, i) => sum + v * [0.2126, 0.7152, 0.0722][i], 0.05);
  const behind = (e) => { const c = getComputedStyle(e).backgroundColor; return c.startsWith("rgba") ? behind(e.parentElement) : c; };
  return Math.min(...[...document.querySelectorAll("body *")].filter((e) => e.innerText)
    .map((e) => light(getComputedStyle(e).color) / light(behind(e))).map((r) => Math.max(r, 1 / r)));
})()`

func TestPageInABrowser(t *testing.T) {
	b := startBrowser(t)
	var mended atomic.Bool
	began := time.Now()
	srv := httptest.NewServer(Handler(apitest.Reader(func() apitest.Answers {
		a := apitest.Fleet(htmlName)
		if mended.Load() {
			a = apitest.Answers{Status: api.Status{Volumes: a.Status.Volumes[:1]}}
		}
		s := time.Since(began).Seconds()
		a.Status.Volumes[0].IO = &api.IO{Read: api.OpCount{Calls: uint64(s * 1000), Bytes: uint64(s * (50 << 20)), Seconds: s * 2}}
		a.Status.Volumes = append(a.Status.Volumes, nested())
		return a
	}), metrics.New()))
	defer srv.Close()
	run(b, chromedp.Navigate(srv.URL))

	b.await("live throughput and latency", `/MiB\/s.*2\.0 ms/s.test(document.querySelector(".traffic").innerText)`)
	b.expect("the worst volume is first, and its name is text", fmt.Sprintf(`document.querySelector("h3").textContent === %q`, htmlName))
	b.expect("no name became markup", `!window.ran && document.images.length === 0 && document.scripts.length === 1`)
	b.expect("trouble comes first", `document.querySelector("main").innerText.match(/^Needs attention\s+critical/)`)
	b.expect("everything came from vlsd", `performance.getEntriesByType("resource").every((r) => r.name.startsWith(location.origin) && r.responseStatus === 200)`)
	b.expect("each state has a word and a shape", `[...document.querySelectorAll(".badge")].every((e) => e.textContent && document.querySelector(e.querySelector("use").getAttribute("href")))`)
	b.expect("the survival curve is drawn", `document.querySelector(".observed").getBBox().width > 200`)

	for _, look := range []struct {
		theme string
		width int64
	}{{"light", 1200}, {"dark", 1200}, {"light", 360}} {
		run(b, chromedp.EmulateViewport(look.width, 800))
		if _, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: look.theme}},
		}); err != nil {
			t.Fatal(err)
		}
		name := fmt.Sprint(look.theme, "-", look.width)
		b.expect(name+" needs no sideways scrolling", `document.documentElement.scrollWidth <= document.documentElement.clientWidth`)
		b.expect(name+" has legible text", lowestContrast+" >= 4.5")
		background := run(b, chromedp.Evaluate[string](`getComputedStyle(document.body).backgroundColor`))
		if strings.HasPrefix(background, "rgb(24") != (look.theme == "light") {
			t.Errorf("%s has the background %s", name, background)
		}
		if *screenshots != "" {
			if err := os.WriteFile(filepath.Join(*screenshots, name+".png"), run(b, chromedp.FullScreenshot(100)), 0o644); err != nil {
				t.Fatal(err)
			}
		}
	}

	b.expect("a healthy group starts folded", `!document.querySelector("details").open`)
	b.holds(`document.querySelector("summary").click()`)
	mended.Store(true)
	b.await("the trouble to clear without a reload", `document.title.startsWith("All is well") && document.getElementById("problems").hidden`)
	b.expect("the opened group stays open", `document.querySelector("details").open`)
	srv.Close()
	b.await("the page to say that it is out of date", `document.getElementById("offline").checkVisibility()`)
}

// nested is a mirror of two RAID6s.
func nested() api.Volume {
	root := &api.Node{Type: "raid1", Name: "nested", Size: 4 << 30, Array: &api.Array{State: api.Healthy, Redundancy: 1}}
	for i, name := range []string{"g0", "g1"} {
		g := apitest.RAID6(name, apitest.Active(6)...).Graph
		g.Member = &api.Member{Name: name, Slot: i, State: api.MemberActive}
		root.Children = append(root.Children, *g)
	}
	return api.Volume{Name: root.Name, Size: root.Size, State: api.Healthy, Redundancy: 5, Graph: root, Members: root.Members()}
}
