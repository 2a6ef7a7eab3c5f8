package api

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const prefix = "/v1/"

// MaxFile is the largest file that a request can carry.
const MaxFile = 32 << 20

// maxRequest leaves room for base64.
const maxRequest = MaxFile*4/3 + 1<<20

// none is the request or reply of a call that has nothing to say.
type none struct{}

// NewHandler serves s. It checks no identity: that is the listener's job.
func NewHandler(s Service) http.Handler {
	mux := http.NewServeMux()
	for name, h := range map[string]http.Handler{
		"status":         serve(s.Status),
		"events":         serve(s.Events),
		"apply":          serve(s.Apply),
		"delete":         serveAction(s.Delete),
		"fail":           serveAction(s.Fail),
		"readd":          serveAction(s.Readd),
		"replace":        serveAction(s.Replace),
		"scrub":          serveAction(s.Scrub),
		"grow":           serve(s.Grow),
		"fault":          serve(s.Fault),
		"health/status":  serveQuery(s.Health),
		"health/ingest":  serve(s.HealthIngest),
		"health/fleet":   serveQuery(s.HealthFleet),
		"cluster/status": serveQuery(s.ClusterStatus),
		"cluster/token":  serve(s.ClusterToken),
		"cluster/move":   serveAction(s.ClusterMove),
		"cluster/remove": serveAction(s.ClusterRemove),
		"cluster/backup": serveQuery(s.ClusterBackup),
	} {
		mux.Handle("POST "+prefix+name, h)
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		writeError(w, Errorf(NotFound, "this vlsd has no call %s %s", r.Method, r.URL.Path).
			WithHint("calls are POST %sNAME; check that vlsd and vlsdctl have the same --version", prefix))
	})
	return mux
}

func serve[Req, Rep any](f func(context.Context, Req) (Rep, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var req Req
		// A request saved by an editor may start with a byte-order mark.
		dec := json.NewDecoder(transform.NewReader(http.MaxBytesReader(w, r.Body, maxRequest), unicode.BOMOverride(transform.Nop)))
		// A field that we ignored might be a newer client's "dry run".
		dec.DisallowUnknownFields()
		if err := dec.Decode(&req); err != nil && !errors.Is(err, io.EOF) {
			writeError(w, Errorf(Invalid, "bad request to %s: %v", r.URL.Path, err).
				WithHint("check that vlsd and vlsdctl have the same --version"))
			return
		}
		rep, err := f(r.Context(), req)
		if err != nil {
			writeError(w, AsError(err))
			return
		}
		writeJSON(w, http.StatusOK, rep)
	})
}

func serveAction[Req any](f func(context.Context, Req) error) http.Handler {
	return serve(func(ctx context.Context, req Req) (none, error) { return none{}, f(ctx, req) })
}

func serveQuery[Rep any](f func(context.Context) (Rep, error)) http.Handler {
	return serve(func(ctx context.Context, _ none) (Rep, error) { return f(ctx) })
}

func writeError(w http.ResponseWriter, e *Error) {
	status, ok := httpStatus[e.Code]
	if !ok {
		status = http.StatusInternalServerError
	}
	writeJSON(w, status, errorReply{e})
}

func writeJSON[T any](w http.ResponseWriter, status int, v T) {
	body, err := json.Marshal(v)
	if err != nil {
		writeError(w, Errorf(Failed, "encoding the reply: %v", err))
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(append(body, '\n')) // a client that has gone needs no reply
}
