// Package webhook posts each event of a journal to a URL.
package webhook

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/journal"
	"github.com/vlsd-storage/vlsd/internal/version"
)

const (
	requestTimeout = 10 * time.Second
	longestPause   = time.Minute
	// maxAge is when an undelivered event stops being news.
	maxAge = 24 * time.Hour
)

// A Sender delivers events in order, each at least once.
type Sender struct {
	url        string // may hold a secret, so it is never logged
	journal    *journal.Journal
	log        *slog.Logger
	client     *http.Client
	firstPause time.Duration
}

// New checks target. Nothing is sent until Run.
func New(target string, j *journal.Journal, log *slog.Logger) (*Sender, error) {
	u, err := url.Parse(target)
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Hostname() == "" {
		return nil, errors.New("the webhook must be a URL such as https://host/path")
	}
	return &Sender{
		url: target, journal: j, log: log.With("webhook", u.Host), firstPause: time.Second,
		client: &http.Client{
			Timeout: requestTimeout,
			// Following a redirect would turn the POST into an empty GET that looks like success.
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
	}, nil
}

// Run sends events until ctx ends. The next Run resumes where it stopped.
func (s *Sender) Run(ctx context.Context) {
	_ = s.journal.Consume(ctx, "webhook", s.deliver) // it fails only with ctx
	s.client.CloseIdleConnections()
}

// payload adds the one field that chat services show.
type payload struct {
	api.Event
	Text string `json:"text"`
}

// chatEscapes keeps a name such as <!channel> from acting as markup.
var chatEscapes = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;")

func summary(e api.Event) string {
	subject := strings.Join(strings.Fields(e.Node+" "+e.Volume+" "+e.Member), " ")
	return chatEscapes.Replace(fmt.Sprintf("[%s] %s: %s: %s", e.Severity, subject, e.Kind, e.Message))
}

// deliver returns nil once e is sent or given up.
func (s *Sender) deliver(ctx context.Context, e api.Event) error {
	for pause := s.firstPause; time.Since(e.Time) < maxAge; pause = min(2*pause, longestPause) {
		retry, err := s.post(ctx, e)
		switch {
		case err == nil:
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case !retry:
			s.log.Error("the webhook rejected an event", "event", e.Kind, "err", err)
			return nil
		}
		s.log.Warn("the webhook failed; trying again", "event", e.Kind, "in", pause, "err", err)
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	s.log.Error("gave up on an event that is a day old", "event", e.Kind, "seq", e.Seq)
	return nil
}

func (s *Sender) post(ctx context.Context, e api.Event) (retry bool, err error) {
	body, err := json.Marshal(payload{e, summary(e)})
	if err != nil {
		return false, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, s.url, bytes.NewReader(body))
	if err != nil {
		return false, withoutURL(err)
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("User-Agent", "vlsd/"+version.String())
	resp, err := s.client.Do(req)
	if err != nil {
		return true, withoutURL(err)
	}
	defer resp.Body.Close()
	_, _ = io.CopyN(io.Discard, resp.Body, 64<<10) // so that the connection is used again
	switch resp.StatusCode {
	case http.StatusBadRequest, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity:
		// These blame this one event, which must not hold up the rest.
		return false, errors.New(resp.Status)
	}
	if resp.StatusCode/100 != 2 {
		return true, errors.New(resp.Status)
	}
	return false, nil
}

func withoutURL(err error) error {
	if u, ok := errors.AsType[*url.Error](err); ok {
		return u.Err
	}
	return err
}
