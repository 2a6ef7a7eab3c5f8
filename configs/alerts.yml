# Prometheus alert rules for vlsd. List this file under rule_files, and name the scrape job "vlsd".
groups:
  - name: vlsd
    rules:
      - alert: VlsdDown
        expr: up{job="vlsd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "vlsd on {{ $labels.instance }} does not answer"

      - alert: VlsdScrapeIncomplete
        expr: vlsd_scrape_success == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "vlsd cannot report its {{ $labels.source }}, so other alerts may be missing"

      - alert: VlsdVolumeFailed
        expr: vlsd_volume_state{state="failed"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} has failed; bring its disks or nodes back"

      # A volume that never had redundancy is healthy, and raises nothing.
      - alert: VlsdNoRedundancyLeft
        expr: vlsd_volume_redundancy == 0 and ignoring (state) vlsd_volume_state{state="healthy"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} may not survive the loss of another disk"

      - alert: VlsdVolumeDegraded
        expr: vlsd_volume_state{state="degraded"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} is degraded and not rebuilding; readd or replace the lost member"

      - alert: VlsdMemberLost
        expr: vlsd_member_state{state=~"failed|missing|stale"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.member }} of {{ $labels.volume }} is {{ $labels.state }}"

      - alert: VlsdMemberSlow
        expr: vlsd_member_slow == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.member }} of {{ $labels.volume }} is so slow that reads go around it"

      - alert: VlsdMemberErrors
        expr: increase(vlsd_member_errors_total{counter=~"medium_errors|parity_errors|hardware_errors"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.member }} of {{ $labels.volume }} has new {{ $labels.counter }}"

      - alert: VlsdClientErrors
        expr: increase(vlsd_volume_io_errors_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.op }} calls to {{ $labels.volume }} are failing"

      - alert: VlsdRebuildStalled
        expr: vlsd_rebuild_size_bytes > 0 and changes(vlsd_rebuild_done_bytes[15m]) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "the rebuild of {{ $labels.volume }} makes no progress"

      - alert: VlsdScrubLostData
        expr: vlsd_last_scrub_blocks{outcome="lost"} > 0
        labels: {severity: critical}
        annotations:
          summary: "the last scrub of {{ $labels.volume }} could not mend {{ $value }} blocks"

      - alert: VlsdScrubOverdue
        expr: time() - vlsd_last_scrub_timestamp_seconds > 45 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} has not been scrubbed for 45 days"

      - alert: VlsdThinNearlyFull
        expr: vlsd_thin_used_bytes / vlsd_thin_capacity_bytes >= 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "the backing disk of {{ $labels.volume }} is {{ $value | humanizePercentage }} full"

      - alert: VlsdDriveNeedsReplacing
        expr: vlsd_member_planned_action{action=~"advise|no_spare"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.member }} of {{ $labels.volume }} is likely to fail, and vlsd will not replace it by itself"

      - alert: VlsdNoQuorum
        expr: vlsd_cluster_quorum == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach a quorum"

      - alert: VlsdNodeDown
        expr: vlsd_cluster_node_up == 0 and ignoring (node) vlsd_cluster_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "node {{ $labels.node }} is out of reach"
