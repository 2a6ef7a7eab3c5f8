package api

import "time"

// Cluster is the membership as one node sees it.
type Cluster struct {
	// Node answered the call.
	Node string `json:"node"`
	// Standalone means that there is no cluster port.
	Standalone bool          `json:"standalone"`
	Leader     string        `json:"leader"`
	Quorum     bool          `json:"quorum"`
	Nodes      []ClusterNode `json:"nodes"`
}

// A ClusterNode is one vlsd.
type ClusterNode struct {
	Name    string `json:"name"`
	Address string `json:"address,omitempty"`
	Voter   bool   `json:"voter"`
	Up      bool   `json:"up"`
	// Lost means that it has not joined again since a recovery.
	Lost bool `json:"lost,omitempty"`
	// Volumes are those that it owns.
	Volumes []string `json:"volumes"`
}

// TokenRequest asks for a join token. A lifetime of zero takes the default.
type TokenRequest struct {
	TTLSeconds int64 `json:"ttl_seconds,omitempty"`
}

// A Token lets a node join until it expires.
type Token struct {
	Token   string    `json:"token"`
	Expires time.Time `json:"expires"`
}

// MoveRequest hands a volume to another owner.
type MoveRequest struct {
	Volume string `json:"volume"`
	Node   string `json:"node"`
}

// RemoveRequest takes a node out of the cluster.
type RemoveRequest struct {
	Node  string `json:"node"`
	Force bool   `json:"force,omitempty"`
}

// A Backup is a copy of the control state.
type Backup struct {
	Data []byte `json:"data"`
}
