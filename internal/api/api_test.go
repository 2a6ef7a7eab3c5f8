package api_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/api/apitest"
)

func serve(t *testing.T, h http.Handler) (*api.Client, string) {
	srv := httptest.NewServer(h)
	t.Cleanup(srv.Close)
	return api.NewClient(srv.Client().Transport, srv.URL), srv.URL
}

// Each call goes through a handler whose Service is another client, as it does
// between nodes. It must come out as the call that went in.
func TestEveryCallIsForwarded(t *testing.T) {
	paths := make(chan string, 1)
	far, _ := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		paths <- r.URL.Path
		w.WriteHeader(http.StatusConflict)
		fmt.Fprint(w, `{"error": {"code": "refused", "message": "no", "hint": "ask nicely"}}`)
	}))
	near, _ := serve(t, api.NewHandler(far))
	routes := map[string]string{}
	for m := range reflect.TypeFor[api.Service]().Methods() {
		args := []reflect.Value{reflect.ValueOf(t.Context())}
		if m.Type.NumIn() == 2 {
			args = append(args, reflect.Zero(m.Type.In(1)))
		}
		var route [2]string
		for i, c := range []*api.Client{far, near} {
			out := reflect.ValueOf(c).MethodByName(m.Name).Call(args)
			want := &api.Error{Code: api.Refused, Message: "no", Hint: "ask nicely"}
			if got := out[len(out)-1].Interface(); !reflect.DeepEqual(got, want) {
				t.Fatalf("%s gives %+v", m.Name, got)
			}
			route[i] = <-paths
		}
		if route[0] != route[1] || routes[route[0]] != "" {
			t.Errorf("%s has the routes %q, shared with %q", m.Name, route, routes[route[0]])
		}
		routes[route[0]] = m.Name
	}
}

type statusOnly struct {
	api.Service
	reader apitest.Reader
}

func (s statusOnly) Status(ctx context.Context, req api.StatusRequest) (api.Status, error) {
	return s.reader.Status(ctx, req)
}

func serveFleet(t *testing.T, a apitest.Answers) (*api.Client, string) {
	return serve(t, api.NewHandler(statusOnly{Service: new(api.Client), reader: apitest.Sequence(a)}))
}

func post(t *testing.T, url, body string) (int, []byte) {
	t.Helper()
	resp, err := http.Post(url, "application/json", strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	data, _ := io.ReadAll(resp.Body)
	return resp.StatusCode, data
}

func TestStatusOnTheWire(t *testing.T) {
	fleet := apitest.Fleet("../a b?#%")
	c, url := serveFleet(t, fleet)
	if got, err := c.Status(t.Context(), api.StatusRequest{}); err != nil || !reflect.DeepEqual(got, fleet.Status) {
		t.Errorf("got %+v, %v", got, err)
	}
	var promised struct {
		Volumes []struct {
			Name, State, Owner string
			Size               int64
			Members            []struct {
				Name, State string
				Counters    map[string]int
			}
		}
	}
	_, body := post(t, url+"/v1/status", `{"volume": "../a b?#%"}`)
	if err := json.Unmarshal(body, &promised); err != nil {
		t.Fatal(err)
	}
	v := promised.Volumes[0]
	got := fmt.Sprintln(v.Name, v.State, v.Owner, v.Size, v.Members[4])
	want := "../a b?#% degraded n1 4294967296 {d4 failed map[aborted_commands:0 hardware_errors:0 " +
		"link_failures:0 medium_errors:12 parity_errors:0 smart_warnings:0]}\n"
	if got != want {
		t.Errorf("got %swant %s", got, want)
	}
}

func TestBadRequests(t *testing.T) {
	_, url := serveFleet(t, apitest.Fleet("v"))
	for _, c := range []struct {
		path, body string
		status     int
		says       string
	}{
		{"/v1/status", "", 200, `"volumes"`},
		{"/v1/status", "\ufeff{}", 200, `"volumes"`},
		{"/v1/status", "\xff\xfe{\x00}\x00", 200, `"volumes"`},
		{"/v1/status", `{"volume": "nope"}`, 404, `"not_found"`},
		{"/v1/delete", `{"volume": "v", "dry_run": true}`, 400, "dry_run"},
		{"/v1/grow", `{"size": "1G"}`, 400, "size"},
		{"/v1/apply", `{"source": `, 400, `"invalid"`},
		{"/v2/status", "", 404, "--version"},
	} {
		if status, body := post(t, url+c.path, c.body); status != c.status || !strings.Contains(string(body), c.says) {
			t.Errorf("%s %s: %d %.200s", c.path, c.body, status, body)
		}
	}
}

func TestErrors(t *testing.T) {
	wrapped := fmt.Errorf("tank: %w", api.Errorf(api.Refused, "no").WithHint("wait"))
	for err, want := range map[error]api.Error{
		wrapped:             {Code: api.Refused, Message: "tank: no", Hint: "wait"},
		errors.New("plain"): {Code: api.Failed, Message: "plain"},
	} {
		c, _ := serveFleet(t, apitest.Answers{Err: err})
		if _, got := c.Status(t.Context(), api.StatusRequest{}); *api.AsError(got) != want {
			t.Errorf("got %+v, want %+v", *api.AsError(got), want)
		}
	}
	other, _ := serve(t, http.NotFoundHandler())
	for _, c := range []*api.Client{other, api.NewSocketClient(filepath.Join(t.TempDir(), "none"))} {
		if _, err := c.Status(t.Context(), api.StatusRequest{}); api.AsError(err).Code != api.Unavailable {
			t.Errorf("got %+v", api.AsError(err))
		}
	}
}

func TestMergeEvents(t *testing.T) {
	from := func(node string, seconds ...int64) (r api.Events) {
		for _, s := range seconds {
			r.Events = append(r.Events, api.Event{Node: node, Time: time.Unix(s, 0)})
			r.Next = api.Cursor{node: uint64(s)}
		}
		return r
	}
	got := api.MergeEvents(api.EventsRequest{Last: 3, After: api.Cursor{"a": 0, "away": 7}}, from("a", 1, 4), from("b", 2, 3))
	order := ""
	for _, e := range got.Events {
		order += e.Node
	}
	if order != "bba" || !reflect.DeepEqual(got.Next, api.Cursor{"a": 4, "b": 3, "away": 7}) {
		t.Errorf("order %s, cursor %v", order, got.Next)
	}
}
