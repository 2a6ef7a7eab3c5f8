package metrics

import "github.com/prometheus/client_golang/prometheus"

func desc(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("vlsd_"+name, help, labels, nil)
}

// ioSeries are the three families that describe calls to a disk.
type ioSeries struct{ duration, bytes, errors *prometheus.Desc }

func newIOSeries(of string, labels ...string) ioSeries {
	return ioSeries{
		desc(of+"_io_duration_seconds", "Time taken by calls to the "+of+".", labels...),
		desc(of+"_io_bytes_total", "Bytes of successful calls to the "+of+".", labels...),
		desc(of+"_io_errors_total", "Calls to the "+of+" that failed.", labels...),
	}
}

// Every name here is kept for good, and is listed in docs/operations.md.
var (
	buildInfo = desc("build_info", "Always 1; the label gives vlsd's version.", "version")
	sourceUp  = desc("scrape_success", "1 if this part of vlsd answered the scrape.", "source")

	volumeIO         = newIOSeries("volume", "volume", "op")
	volumeState      = desc("volume_state", "1 for the state that the volume is in.", "volume", "state")
	volumeSize       = desc("volume_size_bytes", "Size of the volume.", "volume")
	volumeRedundancy = desc("volume_redundancy", "Further disk losses that the volume always survives; -1 if it has failed.", "volume")
	volumeClients    = desc("volume_clients", "Open NBD connections.", "volume")

	arrayRedundancy = desc("array_redundancy", "Further member losses that the array always survives; -1 if it has failed.", "volume", "array")
	arrayUsed       = desc("array_used_bytes", "Allocated part of the array.", "volume", "array")
	rebuildDone     = desc("rebuild_done_bytes", "Progress of the running rebuild or replacement.", "volume", "array")
	rebuildSize     = desc("rebuild_size_bytes", "Whole work of the running rebuild or replacement; 0 if there is none.", "volume", "array")
	scrubDone       = desc("scrub_done_bytes", "Progress of the running scrub.", "volume", "array")
	scrubSize       = desc("scrub_size_bytes", "Whole work of the running scrub; 0 if there is none.", "volume", "array")
	lastScrubTime   = desc("last_scrub_timestamp_seconds", "When the last scrub finished.", "volume", "array")
	lastScrubBlocks = desc("last_scrub_blocks", "Bad blocks in the last scrub, by outcome.", "volume", "array", "outcome")

	thinUsed     = desc("thin_used_bytes", "Part of its backing disk that a thin disk takes.", "volume", "disk")
	thinCapacity = desc("thin_capacity_bytes", "Room on a thin disk's backing disk.", "volume", "disk")

	memberIO     = newIOSeries("member", "volume", "member", "op")
	memberState  = desc("member_state", "1 for the state that the member is in.", "volume", "member", "state")
	memberErrors = desc("member_errors_total", "Errors over the member's life, by counter.", "volume", "member", "counter")
	memberSlow   = desc("member_slow", "1 if reads go around the member.", "volume", "member")

	driveAge       = desc("member_age_seconds", "Age of the member's drive.", "volume", "member")
	driveRemaining = desc("member_remaining_life_seconds", "Remaining life that the error counters predict.", "volume", "member")
	driveRisk      = desc("member_risk_ratio", "The forest's failure score, from 0 to 1.", "volume", "member")
	driveAlarm     = desc("member_alarm", "1 if the risk is above the alarm threshold.", "volume", "member")
	driveAction    = desc("member_planned_action", "Always 1; the label gives what the health policy plans.", "volume", "member", "action")

	clusterQuorum = desc("cluster_quorum", "1 if this node can reach a quorum.")
	clusterLeader = desc("cluster_leader", "1 if this node leads the cluster.")
	clusterNodeUp = desc("cluster_node_up", "1 if the node is reachable.", "node")
)
