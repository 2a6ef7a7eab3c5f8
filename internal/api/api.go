// Package api is vlsd's control API: versioned JSON over HTTP.
//
// The daemon implements Service and serves it with NewHandler. A Client is a
// Service too, so a cluster node forwards a call by making it on its peer.
// Every call is POST /v1/NAME, with a JSON request and a JSON reply.
package api

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"

	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// DefaultSocket is where vlsd and vlsdctl meet unless told otherwise.
func DefaultSocket() string {
	if s := os.Getenv("VLSD_SOCKET"); s != "" {
		return s
	}
	const system = "/run/vlsd/control.sock"
	if _, err := os.Stat(filepath.Dir(system)); err == nil || os.Geteuid() == 0 {
		return system
	}
	// With no system daemon, a user's own vlsd needs no flag either.
	if dir := os.Getenv("XDG_RUNTIME_DIR"); dir != "" {
		return filepath.Join(dir, "vlsd", "control.sock")
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local", "state", "vlsd", "control.sock")
	}
	return system
}

// Reader is the part of Service that changes nothing. The web page and the
// metrics are given only this.
type Reader interface {
	// Status never waits for a disk.
	Status(context.Context, StatusRequest) (Status, error)
	// Events never waits for new events.
	Events(context.Context, EventsRequest) (Events, error)
	Health(context.Context) (healthapi.Report, error)
	ClusterStatus(context.Context) (Cluster, error)
}

// Service is everything that an admin can ask of vlsd. Calls are concurrent.
// An error that is not an *Error reaches the client with code Failed.
type Service interface {
	Reader

	Apply(context.Context, ApplyRequest) (ApplyResult, error)
	Delete(context.Context, DeleteRequest) error
	Fail(context.Context, MemberRequest) error
	// Readd, Replace and Scrub return once Status shows the work as running or done.
	Readd(context.Context, MemberRequest) error
	Replace(context.Context, ReplaceRequest) error
	Scrub(context.Context, VolumeRequest) error
	Grow(context.Context, GrowRequest) (GrowResult, error)
	Fault(context.Context, FaultRequest) (FaultResult, error)

	HealthIngest(context.Context, healthapi.IngestRequest) (healthapi.IngestResult, error)
	HealthFleet(context.Context) (healthapi.Fleet, error)

	ClusterToken(context.Context, TokenRequest) (Token, error)
	ClusterMove(context.Context, MoveRequest) error
	ClusterRemove(context.Context, RemoveRequest) error
	ClusterBackup(context.Context) (Backup, error)
}

// ApplyRequest carries a configuration file as the admin saved it.
type ApplyRequest struct {
	// File is its absolute path. Errors name it, and relative paths start beside it.
	File   string `json:"file"`
	Source []byte `json:"source"`
	DryRun bool   `json:"dry_run,omitempty"`
	Force  bool   `json:"force,omitempty"`
}

// ApplyResult says what was done, or in a dry run what would be.
type ApplyResult struct {
	Changes  []Change `json:"changes"`
	Warnings []string `json:"warnings,omitempty"`
}

// A Change is the outcome for one volume, or for the settings if Volume is empty.
type Change struct {
	Volume string `json:"volume"`
	Action Action `json:"action"`
	Detail string `json:"detail,omitempty"`
	Code   Code   `json:"code,omitempty"` // the kind of error, if it was not applied
}

// Action is what Apply did to a volume.
type Action string

// The actions of Apply.
const (
	Created    Action = "created"
	Assembled  Action = "assembled" // its members already held it
	Updated    Action = "updated"
	Unchanged  Action = "unchanged"
	NotApplied Action = "not_applied" // Detail says why; the other volumes were still applied
)

// VolumeRequest names a volume.
type VolumeRequest struct {
	Volume string `json:"volume"`
}

// DeleteRequest forgets a volume. Its members are left as they are.
type DeleteRequest struct {
	Volume string `json:"volume"`
	// Force disconnects its clients, which otherwise refuse the call.
	Force bool `json:"force,omitempty"`
}

// MemberRequest names a member as Status does.
type MemberRequest struct {
	Volume string `json:"volume"`
	Member string `json:"member"`
}

// ReplaceRequest copies a member onto a new disk, or onto a spare if With is empty.
type ReplaceRequest struct {
	Volume string `json:"volume"`
	Member string `json:"member"`
	// With is a member as YAML writes it: a path, a URI or a {flow: mapping}.
	With string `json:"with,omitempty"`
	// Dir is where relative paths in With start.
	Dir string `json:"dir,omitempty"`
	// Force formats With even if it holds other data.
	Force bool `json:"force,omitempty"`
}

// GrowRequest enlarges a volume to at least Size bytes. Zero takes all the room there is.
type GrowRequest struct {
	Volume string `json:"volume"`
	Size   int64  `json:"size"`
}

// GrowResult gives the volume's size before and after.
type GrowResult struct {
	Volume string `json:"volume"`
	Before int64  `json:"before"`
	Size   int64  `json:"size"`
}

// FaultRequest changes the fault layer of a member.
type FaultRequest struct {
	Volume string `json:"volume"`
	Member string `json:"member"`
	// Set holds `key=value` words, or "clear". With none, nothing changes.
	Set []string `json:"set,omitempty"`
}

// FaultResult gives the settings now in force, under the fault layer's YAML keys.
type FaultResult struct {
	Settings json.RawMessage `json:"settings"`
}
