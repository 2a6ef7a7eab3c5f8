//go:build vlsd_unfenced

package cluster

// This build ignores lapsed leases and old epochs. It exists so that a test can
// show that the linearizability check fails without them.
const fencing = false
