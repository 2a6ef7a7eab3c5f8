# For `promtool test rules`. Each case has one series that must fire, and near misses that must not.
rule_files: [../../../configs/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="vlsd",instance="a"}', values: '1 0x10'}
      - {series: 'up{job="vlsd",instance="b"}', values: '1x9 0'}
      - {series: 'up{job="other",instance="c"}', values: '0x10'}
    alert_rule_test:
      - alertname: VlsdDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: vlsd, instance: a, severity: critical}
            exp_annotations: {summary: 'vlsd on a does not answer'}
  - interval: 1m
    input_series:
      - {series: 'vlsd_scrape_success{source="health"}', values: '0x10'}
      - {series: 'vlsd_scrape_success{source="status"}', values: '1x10'}
    alert_rule_test:
      - alertname: VlsdScrapeIncomplete
        eval_time: 10m
        exp_alerts:
          - exp_labels: {source: health, severity: warning}
            exp_annotations: {summary: 'vlsd cannot report its health, so other alerts may be missing'}
  - interval: 1m
    input_series:
      - {series: 'vlsd_volume_state{volume="a",state="failed"}', values: '1x10'}
      - {series: 'vlsd_volume_state{volume="b",state="failed"}', values: '0x10'}
    alert_rule_test:
      - alertname: VlsdVolumeFailed
        eval_time: 10m
        exp_alerts:
          - exp_labels: {volume: a, state: failed, severity: critical}
            exp_annotations: {summary: 'a has failed; bring its disks or nodes back'}
  - interval: 1m
    input_series:
      - {series: 'vlsd_volume_redundancy{volume="a"}', values: '0x10'}
      - {series: 'vlsd_volume_state{volume="a",state="healthy"}', values: '0x10'}
      - {series: 'vlsd_volume_redundancy{volume="plain"}', values: '0x10'}
      - {series: 'vlsd_volume_state{volume="plain",state="healthy"}', values: '1x10'}
      - {series: 'vlsd_volume_redundancy{volume="b"}', values: '1x10'}
      - {series: 'vlsd_volume_state{volume="b",state="healthy"}', values: '0x10'}
    alert_rule_test:
      - alertname: VlsdNoRedundancyLeft
        eval_time: 10m
        exp_alerts:
          - exp_labels: {volume: a, severity: critical}
            exp_annotations: {summary: 'a may not survive the loss of another disk'}
  - interval: 1m
    input_series:
      - {series: 'vlsd_volume_state{volume="a",state="degraded"}', values: '1x10'}
      - {series: 'vlsd_volume_state{volume="brief",state="degraded"}', values: '0x8 1 1'}
    alert_rule_test:
      - alertname: VlsdVolumeDegraded
        eval_time: 10m
        exp_alerts:
          - exp_labels: {volume: a, state: degraded, severity: warning}
            exp_annotations: {summary: 'a is degraded and not rebuilding; readd or replace the lost member'}
  - interval: 1m
    input_series:
      - {series: 'vlsd_member_state{volume="a",member="d0",state="missing"}', values: '1x10'}
      - {series: 'vlsd_member_state{volume="a",member="d1",state="retired"}', values: '1x10'}
    alert_rule_test:
      - alertname: VlsdMemberLost
        eval_time: 10m
        exp_alerts:
          - exp_labels: {volume: a, member: d0, state: missing, severity: warning}
            exp_annotations: {summary: 'd0 of a is missing'}
  - interval: 1m
    input_series:
      - {series: 'vlsd_member_slow{volume="a",member="d0"}', values: '1x20'}
      - {series: 'vlsd_member_slow{volume="a",member="d1"}', values: '0x15 1x4'}
    alert_rule_test:
      - alertname: VlsdMemberSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {volume: a, member: d0, severity: warning}
            exp_annotations: {summary: 'd0 of a is so slow that reads go around it'}
  - interval: 1m
    input_series:
      - {series: 'vlsd_member_errors_total{volume="a",member="d0",counter="medium_errors"}', values: '3x5 4x4'}
      - {series: 'vlsd_member_errors_total{volume="a",member="d1",counter="medium_errors"}', values: '9x10'}
    alert_rule_test:
      - alertname: VlsdMemberErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: {volume: a, member: d0, counter: medium_errors, severity: warning}
            exp_annotations: {summary: 'd0 of a has new medium_errors'}
  - interval: 1m
    input_series:
      - {series: 'vlsd_volume_io_errors_total{volume="a",op="write"}', values: '0x5 2x4'}
      - {series: 'vlsd_volume_io_errors_total{volume="a",op="read"}', values: '7x10'}
    alert_rule_test:
      - alertname: VlsdClientErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: {volume: a, op: write, severity: critical}
            exp_annotations: {summary: 'write calls to a are failing'}
  - interval: 1m
    input_series:
      - {series: 'vlsd_rebuild_size_bytes{volume="a"}', values: '100x40'}
      - {series: 'vlsd_rebuild_done_bytes{volume="a"}', values: '0+1x5 5x34'}
      - {series: 'vlsd_rebuild_size_bytes{volume="b"}', values: '100x40'}
      - {series: 'vlsd_rebuild_done_bytes{volume="b"}', values: '0+1x40'}
      - {series: 'vlsd_rebuild_size_bytes{volume="idle"}', values: '0x40'}
      - {series: 'vlsd_rebuild_done_bytes{volume="idle"}', values: '0x40'}
    alert_rule_test:
      - alertname: VlsdRebuildStalled
        eval_time: 40m
        exp_alerts:
          - exp_labels: {volume: a, severity: warning}
            exp_annotations: {summary: 'the rebuild of a makes no progress'}
  - interval: 1m
    input_series:
      - {series: 'vlsd_last_scrub_blocks{volume="a",outcome="lost"}', values: '2x1'}
      - {series: 'vlsd_last_scrub_blocks{volume="b",outcome="mended"}', values: '5x1'}
    alert_rule_test:
      - alertname: VlsdScrubLostData
        eval_time: 1m
        exp_alerts:
          - exp_labels: {volume: a, outcome: lost, severity: critical}
            exp_annotations: {summary: 'the last scrub of a could not mend 2 blocks'}
  - interval: 1m
    input_series:
      - {series: 'vlsd_last_scrub_timestamp_seconds{volume="a"}', values: '-4000000 -4000000'}
      - {series: 'vlsd_last_scrub_timestamp_seconds{volume="b"}', values: '-3000000 -3000000'}
    alert_rule_test:
      - alertname: VlsdScrubOverdue
        eval_time: 1m
        exp_alerts:
          - exp_labels: {volume: a, severity: warning}
            exp_annotations: {summary: 'a has not been scrubbed for 45 days'}
  - interval: 1m
    input_series:
      - {series: 'vlsd_thin_used_bytes{volume="a"}', values: '95x10'}
      - {series: 'vlsd_thin_capacity_bytes{volume="a"}', values: '100x10'}
      - {series: 'vlsd_thin_used_bytes{volume="b"}', values: '80x10'}
      - {series: 'vlsd_thin_capacity_bytes{volume="b"}', values: '100x10'}
    alert_rule_test:
      - alertname: VlsdThinNearlyFull
        eval_time: 10m
        exp_alerts:
          - exp_labels: {volume: a, severity: warning}
            exp_annotations: {summary: 'the backing disk of a is 95% full'}
  - interval: 1m
    input_series:
      - {series: 'vlsd_member_planned_action{volume="a",member="d0",action="no_spare"}', values: '1x10'}
      - {series: 'vlsd_member_planned_action{volume="a",member="d1",action="replacing"}', values: '1x10'}
    alert_rule_test:
      - alertname: VlsdDriveNeedsReplacing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {volume: a, member: d0, action: no_spare, severity: warning}
            exp_annotations: {summary: 'd0 of a is likely to fail, and vlsd will not replace it by itself'}
  - interval: 1m
    input_series:
      - {series: 'vlsd_cluster_quorum{instance="a"}', values: '0x10'}
      - {series: 'vlsd_cluster_quorum{instance="b"}', values: '1x9 0'}
    alert_rule_test:
      - alertname: VlsdNoQuorum
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: 'a cannot reach a quorum'}
  - interval: 1m
    input_series:
      - {series: 'vlsd_cluster_node_up{instance="a",node="n3"}', values: '0x10'}
      - {series: 'vlsd_cluster_leader{instance="a"}', values: '1x10'}
      - {series: 'vlsd_cluster_node_up{instance="b",node="n3"}', values: '0x10'}
      - {series: 'vlsd_cluster_leader{instance="b"}', values: '0x10'}
    alert_rule_test:
      - alertname: VlsdNodeDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: a, node: n3, severity: warning}
            exp_annotations: {summary: 'node n3 is out of reach'}
