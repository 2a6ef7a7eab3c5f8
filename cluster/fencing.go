//go:build !vlsd_unfenced

package cluster

const fencing = true
