package healthapi

import (
	"context"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
)

// Member is one member or spare of an array, as the daemon sees it now.
type Member struct {
	// ID comes from the member's label: it follows the disk, not the slot.
	ID     string `json:"id"`
	Volume string `json:"volume"`
	// Array tells apart the arrays of one volume; any stable text will do.
	Array string `json:"array"`
	Name  string `json:"name"`
	// State is active, spare, rebuilding, failed, missing, stale or retired.
	State string `json:"state"`
	// Degraded is set while the array is anything but healthy.
	Degraded bool `json:"degraded,omitempty"`
	// Replaces names the member that this one is being copied from, if any.
	Replaces string `json:"replaces,omitempty"`
	// Node is where the disk is; empty for a standalone vlsd.
	Node string `json:"node,omitempty"`
	// Remote is set for a disk behind a network link: an nbd or web leaf, or one on another node than the owner.
	Remote bool `json:"remote,omitempty"`
	// Path and Serial are those of the file leaf under the member, if it has exactly one.
	Path     string        `json:"path,omitempty"`
	Serial   string        `json:"serial,omitempty"`
	Added    time.Time     `json:"added"`
	Counters disk.Counters `json:"counters"`
}

// Event is a decision or a finding of the health service.
type Event struct{ Kind, Volume, Member, Message string }

// Host is what the health service needs of the daemon. Calls may be concurrent.
type Host interface {
	// Settings returns the health block as last applied, as DecodeSettings does.
	Settings() (Settings, error)
	// Leader reports whether this node leads the cluster. Only the leader calls
	// Replace, CountSMARTWarning, Emit and Save.
	Leader() bool
	// Members lists the whole fleet, leaving out volumes that can't be reached.
	Members(ctx context.Context) ([]Member, error)
	// Local reports whether m's disk is on this node, so that Path can be opened here.
	Local(m Member) bool
	// Submit hands this node's readings to the leader's Service.Ingest.
	Submit(ctx context.Context, readings []Reading) error
	// Replace starts a live copy of m onto a spare.
	Replace(ctx context.Context, m Member) error
	// CountSMARTWarning adds one to m's smart_warnings.
	CountSMARTWarning(ctx context.Context, m Member) error
	// Emit adds to the event log.
	Emit(e Event)
	// Load returns every record that any leader has saved. The caller doesn't change the values.
	Load(ctx context.Context) (map[string][]byte, error)
	// Save stores records atomically, durably and fleet-wide. An empty value deletes its key.
	Save(ctx context.Context, records map[string][]byte) error
}
