package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"syscall"

	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// A Client makes each call of Service on a remote vlsd. Every error that it
// returns is an *Error; one from the transport has the code Unavailable.
type Client struct {
	http *http.Client
	base string
	peer string // names the other end in errors
}

var _ Service = (*Client)(nil)

// NewClient calls the handler at base, such as "https://n2:7000", through rt.
func NewClient(rt http.RoundTripper, base string) *Client {
	return &Client{http: &http.Client{Transport: rt}, base: base, peer: base}
}

// NewSocketClient calls the vlsd that listens on a Unix socket.
func NewSocketClient(path string) *Client {
	c := NewClient(&http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", path)
		},
	}, "http://vlsd")
	c.peer = path
	return c
}

func call[Rep, Req any](ctx context.Context, c *Client, name string, req Req) (Rep, error) {
	var rep Rep
	body, err := json.Marshal(req)
	if err != nil {
		return rep, AsError(err)
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, c.base+prefix+name, bytes.NewReader(body))
	if err != nil {
		return rep, AsError(err)
	}
	r.Header.Set("Content-Type", "application/json")
	resp, err := c.http.Do(r)
	if err != nil {
		return rep, c.unreachable(err)
	}
	defer resp.Body.Close()
	dec := json.NewDecoder(resp.Body)
	if resp.StatusCode != http.StatusOK {
		var e errorReply
		if dec.Decode(&e) != nil || e.Error == nil {
			return rep, Errorf(Unavailable, "%s answered %q, which is not vlsd's control API", c.peer, resp.Status)
		}
		return rep, e.Error
	}
	if err := dec.Decode(&rep); err != nil {
		return rep, c.unreachable(err)
	}
	return rep, nil
}

func act[Req any](ctx context.Context, c *Client, name string, req Req) error {
	_, err := call[none](ctx, c, name, req)
	return err
}

func (c *Client) unreachable(err error) *Error {
	if u, ok := errors.AsType[*url.Error](err); ok {
		err = u.Err
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	e := Errorf(Unavailable, "cannot reach vlsd at %s: %v", c.peer, err)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return e.WithHint("only the user who runs vlsd may control it; try sudo")
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return e.WithHint("start vlsd, or name its control socket with --socket or VLSD_SOCKET")
	}
	return e.WithHint("the call may have taken effect; look at vlsd's log and at `vlsdctl status`")
}

// Status implements Service.
func (c *Client) Status(ctx context.Context, req StatusRequest) (Status, error) {
	return call[Status](ctx, c, "status", req)
}

// Events implements Service.
func (c *Client) Events(ctx context.Context, req EventsRequest) (Events, error) {
	return call[Events](ctx, c, "events", req)
}

// Apply implements Service.
func (c *Client) Apply(ctx context.Context, req ApplyRequest) (ApplyResult, error) {
	return call[ApplyResult](ctx, c, "apply", req)
}

// Delete implements Service.
func (c *Client) Delete(ctx context.Context, req DeleteRequest) error {
	return act(ctx, c, "delete", req)
}

// Fail implements Service.
func (c *Client) Fail(ctx context.Context, req MemberRequest) error {
	return act(ctx, c, "fail", req)
}

// Readd implements Service.
func (c *Client) Readd(ctx context.Context, req MemberRequest) error {
	return act(ctx, c, "readd", req)
}

// Replace implements Service.
func (c *Client) Replace(ctx context.Context, req ReplaceRequest) error {
	return act(ctx, c, "replace", req)
}

// Scrub implements Service.
func (c *Client) Scrub(ctx context.Context, req VolumeRequest) error {
	return act(ctx, c, "scrub", req)
}

// Grow implements Service.
func (c *Client) Grow(ctx context.Context, req GrowRequest) (GrowResult, error) {
	return call[GrowResult](ctx, c, "grow", req)
}

// Fault implements Service.
func (c *Client) Fault(ctx context.Context, req FaultRequest) (FaultResult, error) {
	return call[FaultResult](ctx, c, "fault", req)
}

// Health implements Service.
func (c *Client) Health(ctx context.Context) (healthapi.Report, error) {
	return call[healthapi.Report](ctx, c, "health/status", none{})
}

// HealthIngest implements Service.
func (c *Client) HealthIngest(ctx context.Context, req healthapi.IngestRequest) (healthapi.IngestResult, error) {
	return call[healthapi.IngestResult](ctx, c, "health/ingest", req)
}

// HealthFleet implements Service.
func (c *Client) HealthFleet(ctx context.Context) (healthapi.Fleet, error) {
	return call[healthapi.Fleet](ctx, c, "health/fleet", none{})
}

// ClusterStatus implements Service.
func (c *Client) ClusterStatus(ctx context.Context) (Cluster, error) {
	return call[Cluster](ctx, c, "cluster/status", none{})
}

// ClusterToken implements Service.
func (c *Client) ClusterToken(ctx context.Context, req TokenRequest) (Token, error) {
	return call[Token](ctx, c, "cluster/token", req)
}

// ClusterMove implements Service.
func (c *Client) ClusterMove(ctx context.Context, req MoveRequest) error {
	return act(ctx, c, "cluster/move", req)
}

// ClusterRemove implements Service.
func (c *Client) ClusterRemove(ctx context.Context, req RemoveRequest) error {
	return act(ctx, c, "cluster/remove", req)
}

// ClusterBackup implements Service.
func (c *Client) ClusterBackup(ctx context.Context) (Backup, error) {
	return call[Backup](ctx, c, "cluster/backup", none{})
}
